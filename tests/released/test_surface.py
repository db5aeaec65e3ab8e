"""Code and command lines that were written for a release still work.

Each JSON file here is the public surface of the commit that names it, and is never edited. A later
release may add names, optional parameters and flags. To record one, run this file with the
interpreter of that commit, installed with the extra `spark`:

    python tests/released/test_surface.py > tests/released/COMMIT.json

A line of the record is a name and what is promised of it. `takes` has the parameters as in a `def`,
without annotations. A `kind` such as `streamhawkes.Model` says that the name is that same object.
"""

import contextlib
import dataclasses
import functools
import importlib
import importlib.metadata
import inspect
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Protocol
from unittest import mock

import pydantic
import pytest
import typer

import streamhawkes as sh

RELEASES = sorted(Path(__file__).parent.glob("*.json"))
PACKAGES = "cli counts filters fit io learn linear model report simulate stream"
SPARK = "streamhawkes.adapters.spark"
MODULES = [
    "streamhawkes",
    *(f"streamhawkes.{name}" for name in PACKAGES.split()),
    "streamhawkes.adapters.kafka",
    "streamhawkes.adapters.river",
    SPARK,
]
PARTS = [*MODULES, "entry points", "commands"]
# The flags that take one of a few words, after the arguments with which they are read.
INPUT = "--format --time-unit"
CHOSEN = {
    "fit e.csv": f"{INPUT} --ties --family --kernel --rate",
    "fit e.csv --family renewal": "--law",
    "fit e.csv --family arma": "--method --burst-kernel --burst-marks",
    "fit e.csv --time time --type side": "--decays",
    "fit e.csv --time time --mark size": "--impact",
    "check e.csv --model m.json": f"{INPUT} --ties",
    "run e.csv": f"{INPUT} --ties --learn --to-format",
    "run e.csv --learn window": "--refit-method",
    "simulate m.json --end 1": "--method",
    "replay e.csv": INPUT,
}
PROTOCOLS = {"__call__", "__len__", "__getitem__", "__iter__", "__aiter__"}
_FIELDS = "time key type mark where time_unit time_format time_zone"
_FILE = f"{_FIELDS} match format encoding"
_RULES = "lateness reorder_limit max_jump every idle max_keys hours time_zone calendar keep"
# What each released `**` took. It may give way to a signature that names all of these.
BEHIND_STARS = {
    "Decoder": f"{_FIELDS} whole_rows",
    "KafkaSource": f"{_FIELDS} format encoding",
    "Pipeline": f"{_RULES} {_FILE} follow",
    "Processor": _RULES,
    "inspect_events": _FILE,
    "fit": (
        "bins period phase bandwidth support edges impact decays penalty mask law budget tick "
        "burst_kernel burst_order burst_marks observed background immigrants immigrant_marks "
        "max_pending samples burst_support burst_edges"
    ),
}


def parameters(function, *, bound=False):
    """The public parameters, as they would be written in a `def`."""
    found = list(inspect.signature(function).parameters.values())[bound:]
    public = [
        param.replace(annotation=param.empty) for param in found if not param.name.startswith("_")
    ]
    words = [str(param) for param in public]
    kinds = [param.kind for param in public]
    if inspect.Parameter.KEYWORD_ONLY in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds:
        words.insert(kinds.index(inspect.Parameter.KEYWORD_ONLY), "*")
    if count := kinds.count(inspect.Parameter.POSITIONAL_ONLY):
        words.insert(count, "/")
    return words


def describe_function(function, kind="function", *, bound=False):
    kind = f"async {kind}" if inspect.iscoroutinefunction(function) else kind
    return {"kind": kind, "takes": parameters(function, bound=bound)}


def is_ours(cls):
    return cls.__module__.partition(".")[0] == "streamhawkes"


@functools.cache
def samples():
    """An instance of each class that may set attributes without declaring them."""
    from streamhawkes.adapters import kafka, river

    from streamhawkes.linear import CovarianceEstimator
    from streamhawkes.stream import Processor

    model = sh.Model(immigration=sh.Poisson(rate=0.5), kernel=sh.ExpSum(weights=[0.5], decays=[2]))
    url = "kafka://127.0.0.1:9092/topic"  # Nothing connects until a pipeline runs.
    return [
        sh.track(model),
        sh.OnlineEM(model),
        sh.Pipeline([1.0], model),
        Processor(model),
        sh.moments(model),
        sh.fit_linear(sh.simulate(model, end=300, seed=1), support=2.0),
        CovarianceEstimator(2.0),
        kafka.KafkaSource(url),
        kafka.KafkaSink(url),
        river.EventAnomaly(model),
        river.EventFeatures(model),
        river.CountForecaster(),
    ]


def members(cls):
    """What a class offers, without what it inherits from other people's classes."""
    names = []
    if issubclass(cls, pydantic.BaseModel):
        names += cls.model_fields
    elif dataclasses.is_dataclass(cls):
        names += [field.name for field in dataclasses.fields(cls)]
    elif sample := next(
        ([instance] for instance in samples() if cls in type(instance).__mro__), None
    ):
        names += getattr(sample[0], "__dict__", ())
    for base in filter(is_ours, cls.__mro__):
        names += [name for name in vars(base) if name != "model_config"]
    for name in sorted({name for name in names if name in PROTOCOLS or name[0] != "_"}):
        member = inspect.getattr_static(cls, name, None)
        if isinstance(member, classmethod | staticmethod):
            yield name, describe_function(getattr(cls, name), "class method")
        elif inspect.isfunction(member):
            yield name, describe_function(member, "method", bound=True)
        else:
            # A caller cannot tell a field from a property.
            yield name, {"kind": "attribute"}


def describe(name, value):
    """The lines of one public name."""
    if not inspect.isclass(value):
        return {name: describe_function(value) if callable(value) else {"kind": "attribute"}}
    if issubclass(value, BaseException):
        line = {"kind": "error"}
    elif inspect.isabstract(value) or Protocol in value.__bases__:
        line = {"kind": "class"}
    else:
        line = {"kind": "class", "takes": parameters(value)}
    bases = [base.__name__ for base in value.__mro__[1:] if is_promised(value, base)]
    line |= {"bases": bases} if bases else {}
    return {name: line} | {f"{name}.{member}": facts for member, facts in members(value)}


def is_promised(cls, base):
    """Whether callers may count on this base: an error's, a public class, or one of river's."""
    if base is object:
        return False
    if issubclass(cls, BaseException) or base is pydantic.BaseModel:
        return True
    return base.__module__.startswith("river.") or getattr(sh, base.__name__, None) is base


def describe_module(path):
    # As `from path import name` does; `sh.fit` and `sh.simulate` are the functions.
    module, lines = importlib.import_module(path), {}
    for name in sorted(module.__all__):
        value = getattr(module, name)
        if module is not sh and name in sh.__all__ and getattr(sh, name) is value:
            lines[name] = {"kind": f"streamhawkes.{name}"}
        else:
            lines |= describe(name, value)
    return lines


def describe_entry_points():
    """Each by the public name of what it loads, wherever that is defined."""
    lines = {}
    for point in importlib.metadata.distribution("streamhawkes").entry_points:
        value = point.load()
        modules = [importlib.import_module(path) for path in MODULES if path != SPARK]
        homes = [module for module in modules if getattr(module, value.__name__, None) is value]
        names = [f"{module.__name__}.{value.__name__}" for module in homes]
        lines[f"{point.group} {point.name}"] = {"kind": "entry point", "loads": names}
    return lines


def describe_command(name, command):
    lines, place = {name: {"kind": "command"}}, 0
    for param in command.params:
        line = {"kind": param.param_type_name}
        if param.param_type_name == "argument":
            # Its name is not typed, so only its place counts.
            key = f"{name} #{(place := place + 1)}"
        else:
            key = f"{name} {max(param.opts, key=len)}"
            line["spellings"] = sorted(param.opts)
            line |= {"negations": sorted(param.secondary_opts)} if param.secondary_opts else {}
        takes_none = getattr(param, "is_flag", False) or getattr(param, "count", False)
        line["values"] = 0 if takes_none else param.nargs
        line |= {"required": True} if param.required else {"default": param.default}
        line |= {"repeats": True} if param.multiple else {}
        lines[key] = line
    for word, subcommand in getattr(command, "commands", {}).items():
        lines |= describe_command(f"{name} {word}", subcommand)
    return json.loads(json.dumps(lines, default=str))


def choices(command, words):
    """What the command offers when it refuses a value for the last of these words."""
    with pytest.raises(sh.StreamHawkesError, match="choose from ") as refusal:
        command([*words, "?"], standalone_mode=False)
    return sorted(re.findall(r"[\w-]+", str(refusal.value).partition("choose from ")[2]))


def print_commands():
    """Catch the application that `main` starts. It sets signal handlers, so it needs a process."""
    from streamhawkes.cli import main

    with mock.patch.object(typer.Typer, "__call__", autospec=True) as start:
        main()
    command = typer.main.get_command(start.call_args.args[0])
    lines = describe_command("streamhawkes", command)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        sh.Model(immigration=sh.Poisson(rate=1.0)).save("m.json")
        Path("e.csv").write_text(
            "time,side,size\n" + "".join(f"{k},{k % 2},1\n" for k in range(50))
        )
        for words, flags in CHOSEN.items():
            for flag in flags.split():
                line = lines.get(f"streamhawkes {words.split()[0]} {flag}", {})
                line["choices"] = choices(command, [*words.split(), flag])
    json.dump(lines, sys.stdout)


def surface(part):
    if part == "commands":
        return json.loads(subprocess.check_output([sys.executable, __file__, "commands"]))
    return describe_entry_points() if part == "entry points" else describe_module(part)


def parse(words):
    """The names by position, those by keyword, the defaults (None if required), and any stars."""
    places, keywords, defaults, stars = [], set(), {}, set()
    by_position = True
    for word in words:
        name, _, default = word.partition("=")
        if word == "/":
            keywords.clear()
        elif word.startswith("*"):
            by_position = False
            stars |= {"**" if word.startswith("**") else "*"} if word != "*" else set()
        else:
            places += [name] * by_position
            keywords.add(name)
            defaults[name] = default or None
    return places, keywords, defaults, stars


def breaks_in_call(name, before, now):
    places, keywords, defaults, stars = parse(before)
    new_places, new_keywords, new_defaults, new_stars = parse(now)
    if new_places[: len(places)] != places:
        yield f"the positional parameters were {places}, and are {new_places}"
    if "**" in stars - new_stars and name in BEHIND_STARS:
        stars, keywords = stars - {"**"}, keywords | set(BEHIND_STARS[name].split())
    for keyword in sorted(keywords - new_keywords):
        yield f"the keyword {keyword} is gone"
    for star in sorted(stars - new_stars):
        yield f"{star} is gone"
    for keyword, default in new_defaults.items():
        if keyword not in defaults and default is None:
            yield f"{keyword} is new and required"
        elif defaults.get(keyword) not in (None, default):
            yield f"the default of {keyword} was {defaults[keyword]}, and is {default or 'gone'}"


def breaks_in_line(name, before, now):
    for fact, value in before.items():
        if fact == "takes":
            yield from breaks_in_call(name, value, now.get(fact, []))
        elif fact in ("bases", "loads", "spellings", "negations", "choices"):
            if lost := [word for word in value if word not in now.get(fact, [])]:
                yield f"its {fact} have lost {lost}"
        elif (fact, value, now.get(fact)) == ("values", 1, -1):
            continue  # An argument that takes any number of values still takes one.
        elif fact != "required" and now.get(fact, "gone") != value:
            yield f"its {fact} was {value!r}, and is {now.get(fact, 'gone')!r}"


def breaks(before, now):
    """What a caller of `before` could trip over in `now`."""
    now = now | {
        f"{name.rpartition(' ')[0]} {spelling}": line
        for name, line in now.items()
        for spelling in line.get("spellings", ())
    }
    found, kept = [], [now.get(name) for name in before]
    for name, line in before.items():
        problems = breaks_in_line(name, line, now[name]) if name in now else ["it is gone"]
        found += [f"{name}: {problem}" for problem in problems]
    for name, line in now.items():
        is_new = not any(line is old for old in kept)
        if is_new and line.get("required") and name.rpartition(" ")[0] in before:
            found.append(f"{name}: it is new and required")
    return found


@pytest.mark.parametrize(
    "part", [pytest.param(part, marks=[pytest.mark.spark] * (part == SPARK)) for part in PARTS]
)
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
@pytest.mark.slow
def test_what_was_released_is_still_there(release, part):
    found = breaks(json.loads(release.read_text()).get(part, {}), surface(part))
    assert not found, "\n".join(found)


def test_every_recorded_part_is_compared():
    recorded = {part for path in RELEASES for part in json.loads(path.read_text())}
    assert "streamhawkes" in recorded
    assert recorded <= set(PARTS)


def test_the_functions_hide_their_packages_whichever_is_imported_first():
    code = (
        "from streamhawkes.fit import fit; from streamhawkes.simulate import simulate;"
        "import streamhawkes as sh; assert sh.fit is fit and sh.simulate is simulate"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("later", "problem"),
    [
        (lambda a, b=1, *, c=2, **more: 0, None),
        (lambda a=0, b=1, c=2, d=3, *, e=4, **more: 0, None),
        (lambda a, *, c=2, **more: 0, "keyword b is gone"),
        (lambda a, b=1, *, renamed=2, **more: 0, "keyword c is gone"),
        (lambda a, /, b=1, *, c=2, **more: 0, "keyword a is gone"),
        (lambda a, d=0, b=1, *, c=2, **more: 0, "positional parameters"),
        (lambda a, *, b=1, c=2, **more: 0, "positional parameters"),
        (lambda a, b, *, c=2, **more: 0, "default of b was 1, and is gone"),
        (lambda a, b=1, *, c=None, **more: 0, "default of c was 2, and is None"),
        (lambda a, b=1, *, c=2, d, **more: 0, "d is new and required"),
        (lambda a, b=1, *, c=2: 0, "** is gone"),
    ],
)
def test_the_comparison_tells_a_broken_signature_from_a_wider_one(later, problem):
    found = breaks(describe("f", lambda a, b=1, *, c=2, **options: 0), describe("f", later))
    assert problem in "\n".join(found) if problem else not found


def test_stars_give_way_only_to_all_the_keywords_that_they_took(monkeypatch):
    monkeypatch.setitem(BEHIND_STARS, "f", "a b")
    before = describe("f", lambda **options: 0)
    assert not breaks(before, describe("f", lambda *, a=0, b=0: 0))
    assert breaks(before, describe("f", lambda *, a=0: 0)) == ["f: the keyword b is gone"]


def test_the_comparison_finds_a_lost_name_member_or_base():
    before = dataclasses.make_dataclass("Result", ["value", "error"])
    later = dataclasses.make_dataclass("Result", ["value"])
    assert "R.error: it is gone" in breaks(describe("R", before), describe("R", later))
    assert "R: it is gone" in breaks(describe("R", before), describe("S", before))
    lost = breaks(describe("E", sh.InputError), describe("E", type("E", (ValueError,), {})))
    assert lost == ["E: its bases have lost ['StreamHawkesError']"]


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({}, None),
        (
            {"new": (int, typer.Option(0)), "to": (str, typer.Option("-", "--to", "-t", "--out"))},
            None,
        ),
        ({"to": None}, "run --to: it is gone"),
        ({"to": (str, typer.Option("-", "--to"))}, "spellings have lost ['-t']"),
        ({"to": (str, typer.Option("x", "--to", "-t"))}, "default was '-', and is 'x'"),
        ({"to": (str, typer.Option(..., "--to", "-t"))}, "default was '-', and is 'gone'"),
        ({"follow": (int, typer.Option(0, "--follow"))}, "values was 0, and is 1"),
        ({"new": (int, typer.Option(...))}, "run --new: it is new and required"),
        ({"new": (str, typer.Argument(...))}, "run #2: it is new and required"),
    ],
)
def test_the_comparison_tells_a_broken_command_from_a_wider_one(changes, problem):
    def command(given):
        def run(**values): ...

        kept = {name: spec for name, spec in given.items() if spec}
        kind = inspect.Parameter.KEYWORD_ONLY
        run.__annotations__ = {name: spec[0] for name, spec in kept.items()}
        run.__signature__ = inspect.Signature(
            [
                inspect.Parameter(k, kind, default=spec[1], annotation=spec[0])
                for k, spec in kept.items()
            ]
        )
        app = typer.Typer(add_completion=False)
        app.command()(run)
        return describe_command("run", typer.main.get_command(app))

    before = {
        "source": (str, typer.Argument(...)),
        "to": (str, typer.Option("-", "--to", "-t")),
        "follow": (bool, typer.Option(False, "--follow")),
    }
    found = breaks(command(before), command(before | changes))
    assert problem in "\n".join(found) if problem else not found


def test_the_comparison_finds_a_lost_choice():
    few, more = ({"run --ties": {"choices": words}} for words in (["merge"], ["error", "merge"]))
    assert breaks(more, few) == ["run --ties: its choices have lost ['error']"]
    assert not breaks(few, more)


def print_record():
    parts = []
    for part in PARTS:
        lines = [
            f"  {json.dumps(name)}: {json.dumps(facts)}" for name, facts in surface(part).items()
        ]
        parts.append(f" {json.dumps(part)}: {{\n" + ",\n".join(lines) + "\n }")
    sys.stdout.write("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    print_commands() if sys.argv[1:] == ["commands"] else print_record()
