"""The environment as handlers get it: less the replica's credential, since they often print it."""

import os
from collections.abc import Iterator, Mapping, MutableMapping

from fdk.wire import TOKEN_VARIABLE


class _WithoutCredential(MutableMapping[str, str]):
    """A view of `os.environ`, with the same methods."""

    def __getitem__(self, name: str) -> str:
        if name == TOKEN_VARIABLE:
            raise KeyError(name)
        return os.environ[name]

    def __setitem__(self, name: str, value: str) -> None:
        os.environ[name] = value

    def __delitem__(self, name: str) -> None:
        del os.environ[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name in os.environ if name != TOKEN_VARIABLE)

    def __len__(self) -> int:
        return len(os.environ) - (TOKEN_VARIABLE in os.environ)

    def __or__(self, other: Mapping[str, str]) -> dict[str, str]:
        return {**self, **other}

    def __ror__(self, other: Mapping[str, str]) -> dict[str, str]:
        return {**other, **self}

    def __repr__(self) -> str:
        return f"environ({self.copy()!r})"

    def copy(self) -> dict[str, str]:
        return dict(self)


def environment() -> Mapping[str, str]:
    return _WithoutCredential() if TOKEN_VARIABLE in os.environ else os.environ
