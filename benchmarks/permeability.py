"""The permeability of a scan, with its uncertainty, against a PETSc script that has none.

    python benchmarks/permeability.py IMAGE

The image has 256³ voxels, with 0 for the pores. Run nothing else meanwhile.
"""

import argparse
import sys
from pathlib import Path

from scans import scan
from timing import HERE, compare, measure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", type=Path)
    image, options = parser.parse_args().image, ("--direction=3", "--permeability")
    scan(image, 1, *options, "--crop=0:72,0:72,0:72")  # This fills the compiler's cache.
    script = measure(sys.executable, HERE / "plain_stokes.py", image, "--crop", 128)
    part, whole = scan(image, 1, *options, "--crop=0:128,0:128,0:128"), scan(image, 1, *options)
    error = part.said["permeability"]["on_voxels"][2][2] / script.said["permeability"] - 1
    compare("128³", script.wall, part.wall, note=f"they differ by {abs(error):.0e}")
    compare("128³, memory", script.gigabytes, part.gigabytes, "GB")
    note = f"in {whole.gigabytes:.1f} GB"
    compare("256³, against eight times 128³", 8 * script.wall, whole.wall, note=note)


if __name__ == "__main__":
    main()
