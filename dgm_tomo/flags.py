"""The command's flags, made from the options' declarations. The library holds the defaults and the checks."""

import math
import os
import shlex
from typing import Any

from click import Choice, ClickException, Command, Context, HelpFormatter, Option

from .errors import InputError
from .options import DECLARED, FIELDS, Scope, flag_type_of, help_of, names_in


def flag_for(name: str) -> Option:
    """The flag of an option. Left out, it gives None, so that the library's default applies."""
    declared, kind, flag = DECLARED[name], flag_type_of(name), f"--{name.replace('_', '-')}"
    if kind is bool:
        is_one_way = FIELDS[name].default is False and declared.scope is Scope.RUN  # `like` sets the others
        both = flag if is_one_way else f"{flag}/--no-{flag[2:]}"
        return Option([both], is_flag=True, default=None, help=help_of(name))
    return Option(
        [flag],
        type=Choice(declared.choices) if declared.choices else kind,
        metavar=declared.metavar,
        callback=_to_radians if declared.is_angle else None,
        help=help_of(name),
    )


def _to_radians(_: Context, __: object, degrees: float | None) -> float | None:
    return None if degrees is None else math.radians(degrees)


def _output_flag() -> Option:
    text = "NAME.tif, .zarr, .h5, .mrc or .mhd, or a folder for slices."
    return Option(["-o", "--output"], required=True, metavar="PATH", help=text)


def flags_of_reconstruct() -> list[Option]:
    return [_output_flag(), *map(flag_for, DECLARED)]


def flags_of_inspect() -> list[Option]:
    return list(map(flag_for, [*names_in(Scope.SOLVING, Scope.INPUT), "like"]))


def flags_of_sweep() -> list[Option]:
    text = "The centres to try, as column indices. B is left out."
    names = [*names_in(Scope.SOLVING, Scope.INPUT, Scope.OUTPUT), "overwrite", "like", "quiet"]
    others = [flag_for(name) for name in names if name not in ("center", "couple_slices")]
    return [_output_flag(), Option(["--center"], required=True, metavar="A:B:STEP", help=text), *others]


class GroupedCommand(Command):
    """A command whose help lists the flags under their groups' headings."""

    def grouped(self, ctx: Context) -> dict[str, list[tuple[str, str]]]:
        """Each flag as it is typed, and its help, by group."""
        groups: dict[str, list[tuple[str, str]]] = {declared.group: [] for declared in DECLARED.values()}
        for flag in self.params:
            if isinstance(flag, Option) and (row := flag.get_help_record(ctx)):
                group = next(iter(groups)) if flag.required else DECLARED[str(flag.name)].group
                groups[group].append(row)
        return {title: rows for title, rows in groups.items() if rows}

    def format_options(self, ctx: Context, formatter: HelpFormatter) -> None:
        for title, rows in self.grouped(ctx).items():
            with formatter.section(title):
                formatter.write_dl(rows)


def given(parsed: dict[str, Any]) -> dict[str, Any]:
    """The keywords of the flags that were typed."""
    return {name: value for name, value in parsed.items() if value is not None}


def options_in(line: str) -> dict[str, Any]:
    """The keywords for flags as they would be typed, but for those that name the output."""
    flags: list[Any] = [
        flag_for(name) for name in DECLARED if name not in ("overwrite", "resume", "skip_existing")
    ]
    try:
        words = shlex.split(line.replace("\\", "\\\\") if os.name == "nt" else line)
        return given(Command(None, params=flags, add_help_option=False).make_context("", words).params)
    except ClickException as error:
        raise InputError(error.format_message()) from None
    except ValueError as error:
        raise InputError(f"the flags cannot be split ({error}): close the quotes") from None
