"""The units of work, and the rows that are read for them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from ..cone.slabs import Slab
from ..recon.outcome import Outcome
from ..survey.coupling import HALO
from ..survey.prepared import around
from ..survey.source import Source
from ..survey.survey import Survey

Sink = Callable[[range, Outcome], object]  # takes rows that were solved together, from any thread


@dataclass(frozen=True)
class Block:
    """Rows that may depend on each other and on no others, and those of them that are asked for."""

    rows: range
    wanted: Sequence[int]
    coupled: bool = False  # `rows` then include a halo, which other blocks deliver
    slab: Slab | None = None  # of a cone, whose `wanted` are then slices


def blocks_for(source: Source, found: Survey, wanted: Collection[int] | None = None) -> list[Block]:
    """Fixed by row number, so that a row's image is the same in any run that includes it."""
    rows, halo = range(source.shape[0]), HALO if found.coupled_rows else 0
    length = len(rows) if source.geometry.is_3d else found.coupled_rows or source.block_rows
    blocks = (
        Block(
            rows[max(start - halo, 0) : start + length + halo],
            [row for row in rows[start : start + length] if wanted is None or row in wanted],
            bool(found.coupled_rows),
        )
        for start in rows[::length]
    )
    return [block for block in blocks if block.wanted]


def span_of(blocks: list[Block], source: Source, found: Survey) -> range:
    """The rows that are read for them."""
    return around(range(blocks[0].rows.start, blocks[-1].rows.stop), found.conversion.halo, source.shape[0])


def slabs_of(blocks: list[Block], rows: int) -> list[list[Block]]:
    """Blocks that are read at once: as few as hold that many rows."""
    count = -(-rows // len(blocks[0].rows)) if blocks else 1
    return [blocks[start : start + count] for start in range(0, len(blocks), count)]
