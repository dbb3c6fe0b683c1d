"""What the imported jaxpur exports, as plain data, and how that can break a release's promise."""

import argparse
import contextlib
import inspect
import io
import itertools
from unittest import mock

import jaxpur as jp
from jaxpur._cli.main import main


def describe():
    return {"names": _names(jp) | _names(jp.plot), "results": _results(), "commands": _commands()}


def _names(module):
    found = {}
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.isclass(value):
            found[f"{module.__name__}.{name}"] = {"members": _members(value)}
        else:
            found[f"{module.__name__}.{name}"] = {"arguments": _arguments(value)} if callable(value) else {}
    return found


def _arguments(function):
    return [
        {"name": each.name, "kind": each.kind.name, "default": _default(each)}
        for each in inspect.signature(function).parameters.values()
    ]


def _default(parameter):
    return None if parameter.default is parameter.empty else repr(parameter.default)


def _members(kind):
    """Attributes, and the special methods that Python, pickle and notebooks look for."""
    special = {"__getitem__", "__len__", "__iter__", "__bool__", "_repr_html_"}
    names = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    return sorted(name for name in names if name[0] != "_" or name in special)


def _results():
    """The fields of the named tuples, whose classes are not exported. Users unpack them, so none is added."""
    plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), 0.9)
    return {
        "output_bounds": list(jp.output_bounds(plan, 301)._fields),
        "normal_consumption": list(jp.normal_consumption(plan, 10)._fields),
    }


def _commands():
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        main([])
    parser = parse.call_args.args[0]
    (commands,) = (action for action in parser._actions if action.dest == "command")
    return {"jaxpur": _flags(parser)} | {f"jaxpur {name}": _flags(p) for name, p in commands.choices.items()}


def _flags(parser):
    rivals = [
        pair
        for group in parser._mutually_exclusive_groups
        for pair in itertools.permutations(group._group_actions, 2)
    ]
    return {
        flag: {
            "values": action.nargs,
            "required": action.required,
            "choices": sorted(action.choices or ()),
            "excludes": sorted(other.option_strings[0] for one, other in rivals if one is action),
        }
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def printed_by(words):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        status = main(words)
    if status:
        raise RuntimeError(f"jaxpur {' '.join(words)} ended with status {status}")
    return printed.getvalue()


def broken_promises(released, today):
    """What worked with the interface `released`, and would fail or mean something else `today`."""
    for name, old in released["names"].items():
        if (new := today["names"].get(name)) is None or set(new) != set(old):
            yield f"{name} is gone"
        elif "members" in old:
            yield from (
                f"{name}.{member} is gone" for member in old["members"] if member not in new["members"]
            )
        elif "arguments" in old:
            yield from (f"{name}: {fault}" for fault in _broken_calls(old["arguments"], new["arguments"]))
    for name, fields in released["results"].items():
        if today["results"][name] != fields:
            yield f"the result of {name} has other fields"
    for name, flags in released["commands"].items():
        yield from (f"{name}: {fault}" for fault in _broken_flags(flags, today["commands"].get(name, {})))


def _broken_calls(old, new):
    places = {argument["name"]: place for place, argument in enumerate(new)}
    for place, was in enumerate(old):
        name = was["name"]
        if name not in places:
            yield f"{name} is gone"
            continue
        now = new[places[name]]
        if now["kind"] != was["kind"] and (was["kind"], now["kind"]) != _MAY_NOW_BE_POSITIONAL:
            yield f"{name} is passed in another way"
        elif was["kind"] != "KEYWORD_ONLY" and places[name] != place:
            yield f"{name} has moved"
        if was["default"] not in (None, now["default"]):
            yield f"{name} has another default"
    known = {argument["name"] for argument in old}
    for now in new:
        if now["name"] not in known and now["default"] is None and not now["kind"].startswith("VAR_"):
            yield f"{now['name']} is new and has no default"


_MAY_NOW_BE_POSITIONAL = "KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD"


def _broken_flags(old, new):
    for flag, was in old.items():
        if (now := new.get(flag)) is None:
            yield f"{flag} is gone"
            continue
        if now["values"] != was["values"]:
            yield f"{flag} takes another number of values"
        if now["choices"] and not (was["choices"] and set(was["choices"]) <= set(now["choices"])):
            yield f"{flag} has fewer choices"
        for other in sorted(set(now["excludes"]) & set(old) - set(was["excludes"])):
            yield f"{flag} now excludes {other}"
    for flag, now in new.items():
        if now["required"] and not old.get(flag, {}).get("required"):
            yield f"{flag} is now required"
