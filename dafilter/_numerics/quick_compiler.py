"""Numba's compiler without its repeated work, which would lengthen a first run.

Numba optimises each function, makes its machine code and a wrapper for Python, and then does the first
two again within every caller. Here a function that compiled code calls is only translated, and the
outermost one is optimised once. That needs Numba's private classes, so a release of Numba that has not
been tested must first pass a trial. If it fails, `compiled` warns and takes Numba's own compiler.
"""

import gc
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np

LAST_TESTED = (0, 68)  # up to this release the trial is skipped, which saves a moment at each start
_FIRST_PASSES = "sroa", "instruction_combine", "simplify_cfg", "jump_threading", "refprune"


def working_dispatcher_class(options: dict[str, Any]) -> Callable[..., Any]:
    """A class that takes the arguments of Numba's dispatcher. It raises if this Numba does not fit."""
    dispatcher = _dispatcher_class()
    if tuple(numba.version_info.short) > LAST_TESTED:
        _try_out(dispatcher, options | {"nopython": True})
    return dispatcher


def _try_out(dispatcher: Callable[..., Any], options: dict[str, Any]) -> None:
    """Compile one function that calls another. Numba would pass over a renamed hook in silence."""

    def scaled(values: Any, factor: float) -> Any:
        result = np.empty(len(values))
        for k in range(len(values)):
            result[k] = factor * values[k]
        return result

    inner = dispatcher(scaled, targetoptions=options)
    outer = dispatcher(lambda values: inner(values, 2.0), targetoptions=options)
    if outer(np.arange(3.0)).tolist() != [0, 2, 4]:
        raise RuntimeError("a trial gave a wrong answer")
    library = outer.overloads[outer.signatures[0]].library
    if inner.signatures or not getattr(library, "has_private_callees", False):
        raise RuntimeError("its hooks are no longer called")


def _make_callees_private(module: Any) -> None:
    """Or the linker could take another copy, and the bits would depend on what else is loaded."""
    for function in module.functions:
        if function.linkage == llvm.Linkage.linkonce_odr and function.name.startswith("_ZN"):
            function.linkage = llvm.Linkage.internal


def _optimise(module: Any, machine: Any) -> None:
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = True
    tuning.slp_vectorization = False
    tuning.loop_interleaving = False  # most loops are short
    # Reference counts are pruned first, since they would stop the loops from vectorising.
    first = llvm.create_new_module_pass_manager()
    for name in _FIRST_PASSES:
        getattr(first, f"add_{name}_pass")()
    first.run(module, llvm.create_pass_builder(machine, tuning))
    builder = llvm.create_pass_builder(machine, tuning)
    passes = builder.getModulePassManager()
    passes.add_refprune_pass()
    passes.run(module, builder)


def _dispatcher_class() -> Callable[..., Any]:
    from numba.core import compiler
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.registry import CPUDispatcher
    from numba.core.types.misc import unliteral
    from numba.core.typing import make_concrete_template

    class Outer(JITCodeLibrary):  # type: ignore[misc]
        """The code of a function that Python calls. It is optimised once, with all its callees."""

        has_private_callees = False

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout

        def _optimize_final_module(self) -> None:
            _make_callees_private(self._final_module)
            self.has_private_callees = True
            _optimise(self._final_module, self._codegen._tm)

    class Inner(Outer):
        """The code of a callee. It is neither optimised nor made into machine code on its own."""

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    class Dispatcher(CPUDispatcher):  # type: ignore[misc]
        def __init__(self, *arguments: Any, **keywords: Any) -> None:
            super().__init__(*arguments, **keywords)
            self._callee_templates: dict[tuple[Any, ...], Any] = {}  # by the arguments' types

        def compile(self, signature: Any) -> Any:
            """For a call from Python."""
            with global_compiler_lock:
                codegen = self.targetctx.codegen()
                usual_class = codegen._library_class
                was_collecting = gc.isenabled()
                codegen._library_class = Outer
                gc.disable()  # the compiler makes many objects, and hardly any garbage
                try:
                    return super().compile(signature)
                finally:
                    codegen._library_class = usual_class
                    if was_collecting:
                        gc.enable()

        def get_call_template(self, arguments: Any, keywords: Any) -> Any:
            """For a call from compiled code. A literal gets no version of its own."""
            form, arguments = self._compiler.fold_argument_types(arguments, keywords)
            types = tuple(map(unliteral, arguments))
            if types not in self._callee_templates:
                self._callee_templates[types] = self._translated(types)
            return self._callee_templates[types], form, arguments, {}

        def get_overload(self, types: Any) -> Any:
            return self, tuple(types)

        def _translated(self, types: tuple[Any, ...]) -> Any:
            flags = compiler.Flags()
            self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
            flags.no_compile = True
            flags.no_cpython_wrapper = True
            name = self.py_func.__qualname__
            library = Inner(self.targetctx.codegen(), name)
            result = compiler.compile_extra(
                self.typingctx, self.targetctx, self.py_func, types, None, flags, {}, library
            )
            self.targetctx.insert_user_function((self, types), result.fndesc, [library])
            return make_concrete_template(name, name, [result.signature])

    return Dispatcher
