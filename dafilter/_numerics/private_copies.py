"""Copies of a user's function and of its helpers, which no other compiled code can be taken for.

Numba names machine code by the function's name and a counter of the process. Two processes may thus
give one name to two versions of a helper, say before and after a constant was changed. Code from the
cache would then call whichever version was loaded first. The copies have the digest of their content
in their names, and are inlined. The quick compiler needs none, since it hides the names of callees.
"""

import types
from typing import Any

import numba

from dafilter._numerics.compiled import renamed
from dafilter._numerics.constants_in import is_library, is_users_helper, names_in


def private_copy(function: Any, digest: str) -> Any:
    """A Python function that does what `function` does, through copies of its compiled helpers."""
    copier = _Copier(digest)
    copy = copier.unlinked(function)
    copier.link(copy)
    return copy


class _Copier:
    """A copy is made first and linked afterwards, since a helper may call itself."""

    def __init__(self, digest: str) -> None:
        self._digest = digest
        self._helpers: dict[Any, Any] = {}  # the copy of each

    def unlinked(self, function: Any) -> Any:
        cells = tuple(types.CellType(cell.cell_contents) for cell in function.__closure__ or ())
        return renamed(function, self._digest, dict(function.__globals__), cells)

    def link(self, copy: Any) -> None:
        """Make it call copies of the helpers."""
        names = names_in(copy)
        self._replace_in(copy.__globals__, names, {})
        for cell in copy.__closure__ or ():
            cell.cell_contents = self._replacement(cell.cell_contents, names, {})

    def _replace_in(
        self, namespace: dict[str, Any], names: list[str], modules: dict[str, Any]
    ) -> None:
        for name in names:
            if name in namespace:
                namespace[name] = self._replacement(namespace[name], names, modules)

    def _replacement(self, value: Any, names: list[str], modules: dict[str, Any]) -> Any:
        if is_users_helper(value):
            return self._helper(value)
        if not isinstance(value, types.ModuleType) or is_library(value.__name__):
            return value
        if value.__name__ not in modules:
            module = types.ModuleType(value.__name__)
            vars(module).update(vars(value))
            modules[value.__name__] = module
            self._replace_in(vars(module), names, modules)
        return modules[value.__name__]

    def _helper(self, helper: Any) -> Any:
        if helper in self._helpers:
            return self._helpers[helper]
        function = self.unlinked(helper.py_func)
        options = helper.targetoptions | {"forceinline": True}
        copy = numba.jit(function, locals=helper.locals, **options)
        self._helpers[helper] = copy
        self.link(function)
        if not getattr(helper, "_can_compile", True):  # the user has listed its signatures
            for signature in helper.nopython_signatures:
                copy.compile(signature)
            copy.disable_compile()
        return copy
