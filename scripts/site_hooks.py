"""Hooks for MkDocs, which lay the site out like the repository.

One relative link then works both on the site and on a git host. The pages are those in `nav`, named
from the root of the repository. Any other file that a page links to is added too: a picture or a
notebook as it is, and source code as a page that shows it. A link to a file that does not exist is
left for MkDocs to report.
"""

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

# The target of a Markdown link or image, without its anchor. One with a colon is a URL.
LINK = re.compile(r"\]\(([^):#]+)(?:#[^)]*)?\)")
COPIED_AS_THEY_ARE = {".ipynb", ".png"}
LANGUAGES = {".py": "python", ".sh": "bash", ".toml": "toml", ".yml": "yaml", ".cff": "yaml"}


class Listing(File):
    """A source file that is shown as a page, since a browser would only download it."""

    def is_documentation_page(self) -> bool:
        return True


def on_files(files: Files, config: MkDocsConfig) -> Files:
    root = Path(config.config_file_path).parent
    site = Files([file for file in files if file.src_dir != config.docs_dir])  # The theme's.

    # All of docs/ is included, so that MkDocs reports a page that `nav` lacks.
    in_docs = [f"docs/{file.src_uri}" for file in files if file.src_dir == config.docs_dir]
    named = {*in_docs, *_paths_in(config.nav)}
    for path in sorted(named):
        site.append(File(path, str(root), config.site_dir, config.use_directory_urls))

    # The loop also reaches the files that it appends, so their links are followed in turn.
    pages = [path for path in sorted(named) if path.endswith(".md")]
    for page in pages:
        for link in LINK.findall((root / page).read_text("utf-8")):
            path = posixpath.normpath(posixpath.join(posixpath.dirname(page), link))
            if path in site.src_uris or path.startswith("..") or not (root / path).is_file():
                continue
            site.append(_linked_file(root, path, config))
            if path.endswith(".md"):
                pages.append(path)
    return site


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Keep the reference to the names that docs/api.md lists, since only those are public."""
    if page.file.src_uri != "docs/reference.md":
        return markdown
    guide = files.get_file_from_path("docs/api.md").content_string
    names = sorted(set(re.findall(r"`(?:\w+\.)?([A-Za-z]\w*)[`(]", guide)))
    block = "::: fracdiff_homog\n"
    options = f"    options:\n      filters: ['^({'|'.join(names)})$']\n"
    return markdown.replace(block, block + options)


def _paths_in(nav: str | list | dict) -> Iterator[str]:
    if isinstance(nav, str):
        yield nav
        return
    for entry in nav.values() if isinstance(nav, dict) else nav:
        yield from _paths_in(entry)


def _linked_file(root: Path, path: str, config: MkDocsConfig) -> File:
    suffix = Path(path).suffix
    place = (path, str(root), config.site_dir, config.use_directory_urls)
    if suffix == ".md" or suffix in COPIED_AS_THEY_ARE:
        return File(*place, inclusion=InclusionLevel.NOT_IN_NAV)

    # A web server may hide a folder whose name begins with a dot, such as .ci.
    listing = Listing(
        *place, dest_uri=f"{path.lstrip('.')}.html", inclusion=InclusionLevel.NOT_IN_NAV
    )
    code = (root / path).read_text("utf-8")
    language = LANGUAGES.get(suffix, "text")
    listing.content_string = f"# `{path}`\n\n``````{language}\n{code}\n``````\n"
    return listing
