"""The dataclasses and pydantic models that an app allows on the wire."""

import dataclasses
from typing import Any, TypeVar

from pydantic import BaseModel

from asyncfl.errors import UsageError

_Class = TypeVar("_Class", bound=type)

_classes: dict[str, dict[str, type]] = {}  # by name, then by module


def register(cls: _Class) -> _Class:
    """Allow instances of a dataclass or a pydantic model in messages. Works as a decorator."""
    if not isinstance(cls, type) or not can_register(cls):
        raise UsageError(f"only dataclasses and pydantic models can be registered, not {cls!r}")
    _classes.setdefault(cls.__qualname__, {})[cls.__module__] = cls
    return cls


def can_register(cls: type) -> bool:
    return dataclasses.is_dataclass(cls) or issubclass(cls, BaseModel)


def is_registered(cls: type) -> bool:
    return _classes.get(cls.__qualname__, {}).get(cls.__module__) is cls


def take_apart(record: Any) -> tuple[dict[str, Any], list[str]]:
    """Its fields, and the names of those that pydantic counts as set."""
    if isinstance(record, BaseModel):
        return dict(BaseModel.__iter__(record)), sorted(record.model_fields_set)
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}, []


def put_together(module: str, name: str, fields: dict[str, Any], fields_set: list[str]) -> Any:
    """Rebuild a record as it was. Validators and __post_init__ ran at the sender, and do not run again."""
    candidates = _classes.get(name, {})
    # The same app may be loaded under another module name on another node.
    cls = next(iter(candidates.values())) if len(candidates) == 1 else candidates.get(module)
    if cls is None:
        raise ValueError(f"the class {name!r} is not registered here (asyncfl.register)")
    if issubclass(cls, BaseModel):
        known = set(cls.model_fields)
        extra = {key: value for key, value in fields.items() if key not in known}
        _check_fields(name, set(fields) - (set(extra) if cls.model_config.get("extra") == "allow" else set()), known)
        model = cls.model_construct(set(fields_set))
        vars(model).clear()
        vars(model).update({key: fields[key] for key in cls.model_fields})
        if model.model_extra is not None:
            model.model_extra.update(extra)
        return model
    assert dataclasses.is_dataclass(cls)
    _check_fields(name, set(fields), {field.name for field in dataclasses.fields(cls)})
    record: Any = object.__new__(cls)
    for key, value in fields.items():
        object.__setattr__(record, key, value)
    return record


def _check_fields(name: str, sent: set[str], known: set[str]) -> None:
    if sent != known:
        raise ValueError(f"the class {name!r} has other fields here: {sorted(sent ^ known)}")
