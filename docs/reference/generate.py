"""Write the reference's pages from the docstrings, the command's parser and the case's schema."""

import argparse
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path

import dafilter as da
from dafilter._casefile import analysis, schema
from dafilter._cli.main import _parser
from dafilter._support.registry import GROUPS, find, registered
from dafilter._support.settings import constructor_arguments

PACKAGES = (
    "filters",
    "models",
    "observations",
    "formats",
    "calibration",
    "diagnostics",
    "plots",
    "checks",
    "kme",
)
NOTICE = "<!-- Written by docs/reference/generate.py. Edit the source, and run `make docs`. -->"
LISTS = {"Args": "Arguments", "Keyword Args": "Keywords", "Attributes": "Attributes"}
SHAPES = (
    "In shapes, N counts the members, d the components of a state, p the sensors and T the times."
)


def sections(thing: object) -> dict[str, str]:
    """Of a docstring, in Google's style. The text before the first is under ""."""
    text = inspect.cleandoc(
        (vars(thing).get("__doc__") if inspect.isclass(thing) else thing.__doc__) or ""
    )
    lead, *rest = re.split(r"^(Args|Keyword Args|Attributes|Returns|Example):\n", text, flags=re.M)
    found = {
        name: textwrap.dedent(body).strip()
        for name, body in zip(rest[::2], rest[1::2], strict=True)
    }
    if inspect.isclass(thing) and "Args" in (
        own := sections(vars(thing).get("__init__", sections))
    ):
        found["Args"] = own["Args"]
    return {"": lead.strip(), **found}


def entries(text: str) -> list[tuple[list[str], str]]:
    """An entry may explain several names at once."""
    pairs = (entry.split(": ", 1) for entry in re.split(r"\n(?=\S)", text) if entry)
    return [
        (names.replace("*", "").split(", "), " ".join(meaning.split())) for names, meaning in pairs
    ]


def explained(*things: object, titles=("Args", "Keyword Args")) -> dict[str, tuple[list[str], str]]:
    """Each name's entry in the first docstring that has one."""
    found = {}
    for thing in things:
        for title in titles:
            for names, meaning in entries(sections(thing).get(title, "")):
                found = dict.fromkeys(names, (names, meaning)) | found
    return found


def prose(text: str) -> str:
    """Pages become links, and what is not code loses its meaning to Markdown."""
    parts = re.split(r"(`[^`]*`)", text)
    parts[::2] = [re.sub(r"([*<])", r"\\\1", part) for part in parts[::2]]
    return re.sub(r"docs/([\w/-]+\.md)", page_link, "".join(parts))


def page_link(match: re.Match) -> str:
    title = (Path(__file__).parents[1] / match[1]).read_text(encoding="utf-8").partition("\n")[0]
    return f"[{title.removeprefix('# ')}](../{match[1]})"


def capitalised(text: str) -> str:
    """Unless it starts with a symbol, such as `j;` or `name → value`."""
    return text[0].upper() + text[1:] if re.match(r"(a|[a-z-]{2,})(\b(?! →|[_(]))", text) else text


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [
        header,
        ["---"] * len(header),
        *([prose(capitalised(x)).replace("|", "\\|") for x in row] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if rows else ""


def definitions(pairs: Iterable[tuple[list[str], str]], title: str = "") -> str:
    """Names and their meanings, which are often too long for a table's cell."""
    lines = "\n".join(
        f"- **{code(names)}**: {prose(capitalised(' '.join(text.split())))}"
        for names, text in pairs
    )
    return f"{title}:\n\n{lines}" if title and lines else lines


def code(names: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def arguments_of(thing: object) -> list[inspect.Parameter]:
    if inspect.isclass(thing):
        thing = thing.__init__
        if not inspect.isfunction(thing):
            return []
    found = inspect.signature(thing).parameters.values()
    return [own for own in found if own.name not in ("self", "cls") and own.name[0] != "_"]


def signature(name: str, thing: object) -> str:
    bare = [own.replace(annotation=own.empty) for own in arguments_of(thing)]
    text = str(inspect.Signature(bare)).replace("<factory>", "{}")
    lines = textwrap.wrap(name + text, 88, subsequent_indent="    ")
    return "```py\n" + "\n".join(lines) + "\n```"


def described(name: str, thing: object) -> Iterator[str]:
    own = sections(thing)
    if not (inspect.isclass(thing) and issubclass(thing, Exception)):
        yield signature(name, thing)
    yield prose(own.pop(""))
    for title, text in own.items():
        if title in LISTS:
            yield definitions(entries(text), LISTS[title])
        else:
            yield f"**Returns:** {prose(text)}" if title == "Returns" else f"```pycon\n{text}\n```"


def members_of(cls: type) -> dict[str, object]:
    """The methods and properties that this class brings, and not those that it only overrides."""
    known = {
        name for base in cls.__mro__[1:] if base.__name__ in public_names() for name in dir(base)
    }
    found = {}
    for name, member in vars(cls).items():
        inner = getattr(member, "fget", None) or getattr(member, "func", None)
        if (
            name[0] != "_"
            and name not in known
            and inspect.isfunction(inner or getattr(member, "__func__", member))
        ):
            found[name] = member if inner else getattr(cls, name)
    return found


def public_names() -> dict[str, str]:
    """Each one's package, which is "" for the top."""
    return {name: home for home in ("", *PACKAGES) for name in package(home).__all__}


def package(home: str) -> object:
    return importlib.import_module(f"dafilter.{home}".rstrip("."))


def link(name: str) -> str:
    return f"[`{name}`]({public_names()[name] or 'dafilter'}.md#{name.lower()})"


def python_page(home: str) -> Iterator[str]:
    module = package(home)
    in_cases = {
        find(kind, name): name for kind in GROUPS for name in registered(kind) if ours(kind, name)
    }
    yield from (f"# {module.__name__}", prose(inspect.cleandoc(module.__doc__)), SHAPES)
    for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name.lower())):
        yield f"## {name}"
        yield from described(f"da.{name}" if not home else name, thing := getattr(module, name))
        if not inspect.isclass(thing):
            continue
        notes = [f'In a case file it is `"{in_cases[thing]}"`.'] if thing in in_cases else []
        bases = [base for base in thing.__mro__[1:] if base.__name__ in public_names()]
        notes += [f"It is a kind of {link(bases[0].__name__)}."] if bases else []
        left = [key for key in constructor_arguments(thing) if key not in explained(thing)]
        for base in bases:
            if inherited := [key for key in left if key in explained(base)]:
                notes.append(f"It takes {code(inherited)} as {link(base.__name__)} does.")
                left = [key for key in left if key not in inherited]
        yield " ".join(notes)
        members = members_of(thing)
        values = {key: own for key, own in members.items() if not callable(own) and own.__doc__}
        yield definitions((([key], own.__doc__) for key, own in values.items()), "Properties")
        for key in (key for key, own in members.items() if callable(own)):
            yield f"### {name}.{key}"
            yield from described(key, members[key])


def ours(kind: str, name: str) -> bool:
    return find(kind, name).__module__.startswith("dafilter.")


def commands_page() -> Iterator[str]:
    def flags(parser: argparse.ArgumentParser) -> str:
        listed = [x for x in parser._actions if x.dest not in ("help", "command")]  # noqa: SLF001
        values = [
            x.metavar or "|".join(x.choices or [x.dest.upper()] * (x.nargs != 0)) for x in listed
        ]
        names = [
            f"{', '.join(x.option_strings)} {value}".strip()
            for x, value in zip(listed, values, strict=True)
        ]
        return table(
            ["Argument", "Meaning"],
            [[f"`{k}`", x.help] for k, x in zip(names, listed, strict=True)],
        )

    yield from (
        "# Commands",
        "These flags stand before the command's name.",
        flags(parser := _parser()),
    )
    commands = parser._actions[-1]  # noqa: SLF001
    for summary in commands._choices_actions:  # noqa: SLF001
        yield from (f"## dafilter {summary.dest}", f"{summary.help[0].upper()}{summary.help[1:]}.")
        yield flags(commands.choices[summary.dest])


def keys_of(own: type, *others: object, leave: tuple[str, ...] = ()) -> str:
    """A key that its table does not explain means what it does in Python."""
    known, rows = explained(own, *others, titles=("Attributes", "Args", "Keyword Args")), {}
    for key, field in own.model_fields.items():
        if key not in leave:
            rows.setdefault(known[key][1], []).append((key, field))
    return definitions(
        ([key for key, _ in group], text + default_of(group[0][1])) for text, group in rows.items()
    )


def default_of(field: object) -> str:
    if field.is_required():
        return " Required."
    shown = isinstance(field.default, int | float | str) and field.default != ""
    return f" Default: `{str(field.default).lower()}`." if shown else ""


def case_page() -> Iterator[str]:
    reader = da.Observations, da.observations.read_observations
    yield "# Case keys"
    yield "[The case file](../case-file.md) has an example, and the rules that hold for all keys."
    yield from ("## The top level", keys_of(schema.Case))
    yield from (
        "## [model]",
        "`name` is one of [the names](#names). Its arguments are keys, and so are these.",
    )
    yield keys_of(schema.ModelAttributes, da.ForecastModel, da.AdditiveNoiseModel)
    yield (
        "`noise`, and an ODE's `dt` and `continuous_noise`, are [arguments](dafilter.md#odemodel). "
        "`correction` is `true`, to [learn what the model lacks](../learning.md), or the file of a run "
        "that has learned it."
    )
    for title, own, others in (
        ("[prior]", schema.Prior, ()),
        ("[parameters.NAME]", schema.Parameter, ()),
        ("[observations]", schema.Observed, (own_keys := _Without(reader[1]), *reader)),
        ("[forcing]", schema.Forcing, (da.Forcing, own_keys)),
        ("[twin]", schema.Twin, ()),
        ("[forecast]", schema.Forecast, ()),
        ("[series]", schema.Series, ()),
        ("[output]", schema.Output, (da.assimilate,)),
        ("[calibration]", schema.Calibration, ()),
    ):
        yield from (f"## {title}", sections(own)[""], keys_of(own, *others))
    yield from (
        "## [filter]",
        "`name` is one of [the names](#names). Every filter takes these keys, besides its own.",
    )
    yield definitions(entries(sections(da.AnalysisStep)["Args"]))
    yield "## A case for dafilter analyse"
    yield "It has no `[model]`. `seed`, `description` and `[filter]` are as above. Its `[prior]` is:"
    yield keys_of(analysis.Members)
    yield "Its `[observations]` take the keys above, and these:"
    yield keys_of(
        analysis.Observed, leave=tuple(schema.Observed.model_fields.keys() - {"operator"})
    )
    yield from (
        "## Names",
        "Each stands for a class, whose arguments are the other keys of its table.",
    )
    for kind in GROUPS:
        names = sorted(name for name in registered(kind) if ours(kind, name))
        yield table(
            [kind.capitalize(), "Class"], [[f"`{x}`", link(find(kind, x).__name__)] for x in names]
        )


class _Without:
    """A docstring without the entries that only point elsewhere."""

    def __init__(self, thing: object) -> None:
        self.__doc__ = re.sub(r"\n.*: as for `.*", "", inspect.cleandoc(thing.__doc__))


def pages() -> dict[str, str]:
    found = {"commands": commands_page(), "case-keys": case_page()}
    found |= {home or "dafilter": python_page(home) for home in ("", *PACKAGES)}
    return {
        f"{name}.md": "\n\n".join([NOTICE, *filter(None, parts)]) + "\n"
        for name, parts in found.items()
    }


if __name__ == "__main__":
    for name, text in pages().items():
        (Path(__file__).parent / name).write_text(text, encoding="utf-8")
