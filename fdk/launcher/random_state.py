"""Giving each fork of a loaded function the random numbers that a new interpreter would have."""

from __future__ import annotations

import sys
import weakref
from functools import partial, wraps

from fdk.server.on_import import when_imported

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_GLOBAL = {"random": ("getstate", "setstate"), "numpy.random": ("get_state", "set_state")}


class RandomState:
    """Made before the import. Each fork seeds a generator anew, unless the import gave it a seed."""

    def __init__(self) -> None:
        self._seeded: set[str] = set()
        self._states: dict[str, object] = {}
        self._of_python: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        self._of_numpy: list[Any] = []  # these allow no weak reference
        self._is_loading = True
        for name in _GLOBAL:
            when_imported(name, partial(self._watch, name))

    def save(self) -> None:
        """Python itself seeds `random` anew at a fork, even if it was given a seed."""
        self._is_loading = False
        self._states = {name: getattr(sys.modules[name], _GLOBAL[name][0])() for name in self._seeded}

    def renew(self) -> None:
        for name in _GLOBAL.keys() & sys.modules.keys():
            if name in self._states:
                getattr(sys.modules[name], _GLOBAL[name][1])(self._states[name])
            else:
                sys.modules[name].seed()
        for generator in list(self._of_python.values()):
            generator.seed()
        for bits in self._of_numpy:
            bits.state = type(bits)().state

    def _watch(self, name: str) -> None:
        module: Any = sys.modules[name]
        usual = module.seed

        def seed(*arguments: Any, **options: Any) -> None:
            (self._seeded.add if _has_seed(arguments, options) else self._seeded.discard)(name)
            usual(*arguments, **options)

        module.seed = seed
        (self._watch_python if name == "random" else self._watch_numpy)(module)

    def _watch_python(self, module: Any) -> None:
        usual = module.Random.seed

        @wraps(usual)
        def seed(generator: Any, *arguments: Any, **options: Any) -> None:
            if _has_seed(arguments, options):
                self._of_python.pop(id(generator), None)
            elif self._is_loading:
                self._of_python[id(generator)] = generator
            usual(generator, *arguments, **options)

        module.Random.seed = seed

    def _watch_numpy(self, module: Any) -> None:
        usual = module.default_rng

        @wraps(usual)
        def default_rng(*arguments: Any, **options: Any) -> Any:
            generator = usual(*arguments, **options)
            if self._is_loading and not _has_seed(arguments, options):
                self._of_numpy.append(generator.bit_generator)
            return generator

        module.default_rng = default_rng


def _has_seed(arguments: tuple[object, ...], options: dict[str, object]) -> bool:
    return any(value is not None for value in (*arguments[:1], options.get("a"), options.get("seed")))
