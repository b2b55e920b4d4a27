"""What Typer cannot parse by itself: labels separated by spaces, and whether an option was left out."""

from collections.abc import Collection, Sequence
from typing import Any

from frugal_cli.commands.help import CommandHelp
from frugal_cli.runtime.settings import Default

_FLAG = "--participant-label"


def with_label_flags(words: Sequence[str], takes_value: Collection[str], arguments: int) -> list[str]:
    """`--participant-label 01 02`, as BIDS Apps take it, with a flag for each label.

    Words that the command needs for its `arguments` stay arguments.
    """
    positional, labels = 0, []
    option, awaits_value = "", False
    for place, word in enumerate(words):
        if awaits_value:
            awaits_value = False
        elif word.startswith("-") and option != "--":
            option, awaits_value = word.partition("=")[0], word in takes_value
        else:
            positional += 1
            labels += [place] if option == _FLAG else []
    spare = labels[: max(positional - arguments, 0)]
    return [f"{_FLAG}={word}" if place in spare else word for place, word in enumerate(words)]


class Command(CommandHelp):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        options: list[Any] = [one for one in self.params if one.param_type_name == "option"]
        takes_value = {flag for one in options if not one.is_flag for flag in one.opts}
        if _FLAG in takes_value:
            args = with_label_flags(args, takes_value, len(self.params) - len(options))
        rest = super().parse_args(ctx, args)
        for one in options:
            source = ctx.get_parameter_source(one.name)
            if isinstance(one.default, Default) and source and source.name == "DEFAULT":
                ctx.params[one.name] = one.default
        return rest
