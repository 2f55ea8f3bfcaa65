"""A column of labels that divides the rows of a table into groups, such as one for each sample."""

from dataclasses import dataclass, field

from . import cells
from .region import DataRegion, place_of
from .table import RawTable, row_ranges


@dataclass(frozen=True)
class RowGroups:
    labels: dict[int, str]
    """The label of each of the wanted rows, which count from 0."""
    faults: dict[str, str] = field(default_factory=dict)
    """For each group that has a cell which cannot be read, the message about the first."""

    @classmethod
    def of(cls, table: RawTable, region: DataRegion, column: str | int) -> "RowGroups":
        """People often label only a group's first row, so a blank continues the label above it."""
        place = place_of(table, region, column)
        for role, taken in region.columns.items():
            if taken == place:
                raise table.error(
                    region.rows[0],
                    f"column {place + 1} cannot be both the group and the {role}. Name the columns "
                    "of time and value too.",
                )
        labels, label, continued = {}, "", []
        for row in (row for row in region.rows if table.filled(row)):
            if own := cells.label(table.shown(row, place)):
                label = own
            else:
                continued.append(row)
            labels[row] = label
        labels = {row: labels[row] for row in table.among_wanted(labels)}
        if unlabelled := [row for row, label in labels.items() if not label]:
            raise table.error(
                unlabelled[0], f"column {place + 1}, which names the group, is empty. Fill it in."
            )
        if continued := table.among_wanted(continued):
            table.note(f"counted {row_ranges(continued)}, with no label, to the group above.")
        return cls(labels)
