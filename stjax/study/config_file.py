"""Read, change and write a TOML config."""

import difflib
import os
import re
import reprlib
import tomllib
import typing
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import tomli_w
from pydantic import BaseModel, ValidationError

from stjax.io.errors import InputError
from stjax.io.sections import DATASET_PREFIX
from stjax.io.text import decode, read_bytes
from stjax.io.versions import refuse_newer
from stjax.study.config import FORMAT_VERSION, Config
from stjax.study.extending import Extension, merged
from stjax.study.sweep_section import names_files, with_joined_keys

Model = TypeVar("Model", bound=BaseModel)

MAX_CONFIG_BYTES = 4 * 2**20
_DEEPEST = 40  # levels of sections and lists, or of configs that extend each other


def load_config(path: str | Path, overrides: Iterable[str] = ()) -> Config:
    """Read and validate a config. Its file names become absolute, taken from its own folder.

    Args:
        path: The TOML file. If it `extends` another, the result holds the keys of both.
        overrides: Changes of the form `dotted.key=value`, as `--set` takes them. The value is TOML
            or bare text, and an empty value removes the key.

    Raises:
        InputError: With every key that is unknown, missing or unfit.

    Examples:
        >>> import pathlib, tempfile
        >>> from stjax.io import load_config
        >>> lines = ["time.periods = 7", "types.people = {}"]
        >>> lines += ["demand.file = 'demand.csv'", "stations.file = 'stations.csv'"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "config.toml")
        ...     _ = path.write_text("\\n".join(lines))
        ...     config = load_config(path, ["capacity.scale=1.5"])
        >>> config.time.periods, config.capacity.scale
        (7, 1.5)
    """
    changes = []
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {override!r} should have the form key=value.")
        changes.append((key.strip(), _literal(value.strip())))
    return _read(Path(path).expanduser(), changes)


def config_of(source: str | os.PathLike[str] | Config, values: Mapping[str, Any]) -> Config:
    """A config or the config in a file, with the values of some dotted keys changed."""
    if isinstance(source, Config):
        return with_values(source, values) if values else source
    return _read(Path(source).expanduser(), values.items())


def _read(path: Path, changes: Iterable[tuple[str, Any]]) -> Config:
    changes = [(key, _plain(value)) for key, value in changes]
    values, files = _extended((path,), {k: v for k, v in changes if k in Extension.model_fields})
    for key, value in changes:
        if key not in Extension.model_fields:
            _assign(values, key, value)
    _require_shallow(values, str(path))
    bases = f" (which extends {', '.join(map(str, files[1:]))})" * (len(files) > 1)
    return _validate(Config, _anchored(values, path.absolute().parent), f"{path}{bases}")


def _extended(
    files: tuple[Path, ...], changes: Mapping[str, Any]
) -> tuple[dict[str, Any], tuple[Path, ...]]:
    """The values of the last file laid over those that it extends, and the whole chain of files."""
    path = files[-1]
    values = _parse(decode(read_bytes(path, MAX_CONFIG_BYTES), str(path)), path)
    _require_shallow(values, str(path))
    refuse_newer(path, values.get("format_version"), FORMAT_VERSION)
    stated = {key: values.pop(key, None) for key in Extension.model_fields} | dict(changes)
    own = _validate(Extension, {k: v for k, v in stated.items() if v is not None}, str(path))
    if own.extends is None:
        if own.unset:
            raise InputError(f"{path}: 'unset' goes with 'extends'.")
        return values, files

    base = Path(_from_folder(path.parent, own.extends))
    chain = " extends ".join(map(str, (*files, base)))
    if not os.path.isfile(base):  # noqa: PTH113, since this form raises no error
        raise InputError(f"{chain}, but there is no such file.")
    if any(base.samefile(file) for file in files):
        raise InputError(f"The configs form a cycle: {chain}.")
    if len(files) == _DEEPEST:
        raise InputError(f"{files[0]} extends a chain of more than {_DEEPEST} configs.")
    inherited, files = _extended((*files, base), {})
    inherited = _anchored(inherited, base.absolute().parent)
    try:
        for key in own.unset:
            _assign(inherited, key, None)
    except InputError as error:
        raise InputError(f"{path}: 'unset': {error}") from None
    return merged(inherited, with_joined_keys(values)), files


def _plain(value: Any) -> Any:
    """A copy of a value from Python, as TOML would hold it."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return np.asarray(value).tolist() if hasattr(value, "dtype") else value


def with_values(config: Config, values: Mapping[str, Any]) -> Config:
    """A validated copy of a config with some values changed.

    Args:
        config: The config to copy.
        values: The new value of each dotted key. None removes the key.

    Examples:
        >>> from stjax.io import Config, with_values
        >>> files = {"demand": {"file": "demand.csv"}, "stations": {"file": "stations.csv"}}
        >>> config = Config(time={"periods": 7}, types={"people": {}}, **files)
        >>> with_values(config, {"types.people.reward": 40}).types["people"].reward
        40.0
    """
    changed = config.model_dump(exclude_none=True, by_alias=True)
    for key, value in values.items():
        if key in Extension.model_fields:
            raise InputError(f"{key!r} can be given only for a config that is read from a file.")
        _assign(changed, key, _plain(value))
    _require_shallow(changed, "The config")
    return _validate(Config, changed, "The config")


def dump_config(config: Config) -> str:
    """TOML with the defaults filled in, which loads back as an equal config from any folder."""
    return tomli_w.dumps(config.model_dump(exclude_none=True, by_alias=True))


def config_keys(model: type[BaseModel] = Config, prefix: str = "") -> Iterator[str]:
    """Every dotted key, with `*` standing for a name that the user chooses."""
    if model is Config:
        yield from Extension.model_fields
    for name, field in model.model_fields.items():
        key = prefix + (field.alias or name)
        yield key
        named = "*." if typing.get_origin(field.annotation) is dict else ""
        for option in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(option, type) and issubclass(option, BaseModel):
                yield from config_keys(option, f"{key}.{named}")


def _parse(text: str, path: Path) -> dict[str, Any]:
    # tomllib takes quadratic time over the parts of a dotted key.
    if re.search(
        r"""(?m)^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){500}""", text
    ):
        raise _too_deep(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise _too_deep(path) from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        hints = {
            r"[“”‘’]": "Use straight quotes.",
            "\u00a0": "Replace the non-breaking space with a plain one.",
            r"\\": "Write a Windows path with / or inside single quotes.",
            r"=\s*-?\d+,\d": "Write numbers with a decimal point and no commas.",
            r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
            r"=\s*\d+[/.]\d+[/.]\d+": "Write a date as 2025-03-31.",
            r"=\s*[^\W\d]": "Put text inside quotes.",
        }
        hint = next((hint for sign, hint in hints.items() if re.search(sign, line)), "")
        message = f"{path} is not valid TOML: {error}.\n  {line[:200]}\n{hint}"
        raise InputError(message.strip()) from None
    except ValueError:
        raise InputError(f"{path} holds a number of thousands of digits.") from None


def _too_deep(label: object) -> InputError:
    return InputError(f"{label} has sections or lists nested more than {_DEEPEST} deep.")


def _require_shallow(values: dict[str, Any], label: str) -> None:
    level: list[Any] = [values]
    for _ in range(_DEEPEST):
        lists = (v.values() if isinstance(v, dict) else v for v in level)
        level = [item for items in lists for item in items if isinstance(item, dict | list)]
    if level:
        raise _too_deep(label)


def _literal(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except RecursionError:
        raise _too_deep("--set") from None
    except ValueError:
        return text or None


def _assign(values: dict[str, Any], key: str, value: Any) -> None:
    parts = [quoted or bare for quoted, bare in re.findall(r'"([^"]+)"|([^."]+)', key)] or [key]
    node: Any = values
    part: Any = key
    for depth, part in enumerate(parts):
        parent, last = ".".join(parts[:depth]), depth == len(parts) - 1
        if isinstance(node, list):
            if part not in map(str, range(len(node))):
                raise InputError(f"Cannot set {key!r}: {parent!r} has items 0 to {len(node) - 1}.")
            part = int(part)
        elif not isinstance(node, dict):
            raise InputError(f"Cannot set {key!r}: {parent!r} is a value, not a section.")
        elif parent == "sweep.values" and (swept := ".".join(parts[depth:])) in node:
            part, last = swept, True
        elif part not in node:
            # These sections take any key, so a misspelt one would otherwise pass unnoticed.
            if (parent == "types" and not last) or re.search(r"\.rows\.\d+$", parent):
                raise InputError(
                    f"Cannot set {key!r}: {parent!r} has no {part!r}. "
                    f"The nearest is {_nearest(part, node)!r}."
                )
            if value is None:
                _require_known(parts)
                return
            node[part] = {}
        if last:
            break
        node = node[part]
    if value is None:
        del node[part]
    else:
        node[part] = value


def _require_known(parts: list[str]) -> None:
    pattern = ["types", "*", *parts[2:]] if parts[0] == "types" else parts
    if ".".join(pattern) not in config_keys():
        raise InputError(_unknown_key(parts))


def _anchored(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The values with their file names taken from `folder`, those that are swept included."""

    def anchored(value: Any, key: tuple[str, ...]) -> Any:
        if isinstance(value, dict):
            swept = key == ("sweep", "values")
            return {
                name: anchored(item, tuple(name.split(".")) if swept else (*key, name))
                for name, item in value.items()
            }
        if names_files(key) and isinstance(value, list):
            return [anchored(item, key) for item in value]
        if names_files(key) and isinstance(value, str) and not value.startswith(DATASET_PREFIX):
            return _from_folder(folder, value)
        return value

    return anchored(with_joined_keys(values), ())


def _from_folder(folder: Path, name: str) -> str:
    if re.match(r"\w\w+://", name):
        raise InputError(f"{name} is a web address. Download it and name the file.")
    name = name.strip().replace("\\", "/")
    return str(folder / (Path(name).expanduser() if name[:2] == "~/" else name))


def _validate(model: type[Model], values: dict[str, Any], label: str) -> Model:
    refuse_newer(label, values.get("format_version"), FORMAT_VERSION)
    try:
        return model.model_validate(values)
    except ValidationError as error:
        # A value that fits no member of a union is reported once for each: keep the first.
        faults: dict[str, str] = {}
        for detail in error.errors():
            parts = _key_of(detail["loc"], values, missing=detail["type"] == "missing")
            faults.setdefault(".".join(parts), _describe(parts, detail))
        raise InputError(*(f"{label}: {fault}" for fault in faults.values())) from None


def _key_of(location: tuple[int | str, ...], values: Any, *, missing: bool) -> list[str]:
    """The user's own key: pydantic's location without the names of union members."""
    parts = []
    for part in location:
        # The sweep section joins the parts of an unquoted dotted key into one.
        for step in [part] if _has(values, part) else str(part).split("."):
            if _has(values, step):
                values = values[step]
            elif not missing:
                break
            parts.append(str(step))
    return parts


def _has(values: Any, part: int | str) -> bool:
    if isinstance(values, list):
        return isinstance(part, int) and part < len(values)
    return isinstance(values, dict) and part in values


def _describe(parts: list[str], detail: Mapping[str, Any]) -> str:
    key, given = ".".join(parts), detail["input"]
    if detail["type"] == "extra_forbidden":
        while isinstance(given, dict) and len(given) == 1:
            ((inner, given),) = given.items()
            parts = [*parts, inner]
        return _unknown_key(parts)
    if detail["type"] == "missing":
        return f"{key!r} is required."
    if detail["type"] in ("model_type", "dict_type"):
        return f"{key!r} should be a section, written [{key}]."
    message = detail["msg"].removeprefix("Value error, ").rstrip(".")
    if key == "reward":
        message = "Input should be a finite number or 'serve_all'"
    ending = "." if isinstance(given, dict) else f", not {reprlib.repr(given)}."
    return f"{key!r}: {message}{ending}" if key else f"{message}."


def _unknown_key(parts: list[str]) -> str:
    """Offer a near key of the same section, else the same key elsewhere, else the nearest."""
    own_name = parts[1] if parts[0] == "types" and len(parts) > 2 else "NAME"
    valid = [key.replace("*", own_name) for key in config_keys()]
    key, section = ".".join(parts), ".".join(parts[:-1])
    siblings = [k.rpartition(".")[2] for k in valid if k.rpartition(".")[0] == section]
    close = difflib.get_close_matches(parts[-1].casefold(), siblings, n=1, cutoff=0.7)
    moved = [k for k in valid if k.rpartition(".")[2] == parts[-1]]
    nearest = ".".join([*parts[:-1], *close]) if close else _nearest(key, moved or valid)
    return f"Unknown key {key!r}. The nearest valid key is {nearest!r}."


def _nearest(name: str, valid: Iterable[str]) -> str:
    return "".join(difflib.get_close_matches(name.casefold(), list(valid), n=1, cutoff=0))
