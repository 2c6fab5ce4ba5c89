"""Numba's compiler without its repeated work, which would triple the time of a first run.

Numba optimises each function, makes its machine code and a wrapper for Python, and then does the first
two again within every caller. Here a function that compiled code calls is only translated, and the
outermost one is optimised once. That needs Numba's insides, so only releases that have been tested
use it. With any other, compiling is slower, a user's ODE is compiled in every process, and a result's
last bits can depend on which functions were compiled first.
"""

import gc
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba

IS_TESTED = (0, 62) <= numba.version_info.short <= (0, 68)


def dispatcher_class() -> Callable[..., Any]:
    """It takes the arguments of Numba's own."""
    from numba.core import compiler
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.registry import CPUDispatcher
    from numba.core.types.misc import unliteral
    from numba.core.typing import make_concrete_template

    class Outer(JITCodeLibrary):  # type: ignore[misc]
        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout

        def _optimize_final_module(self) -> None:
            for function in self._final_module.functions:
                # Its own copy, or its bits would depend on what else has been loaded.
                if function.linkage == llvm.Linkage.linkonce_odr and function.name.startswith(
                    "_ZN"
                ):
                    function.linkage = llvm.Linkage.internal
            tuning = llvm.create_pipeline_tuning_options(speed_level=2)
            tuning.loop_vectorization, tuning.slp_vectorization = True, False
            tuning.loop_interleaving = False  # most loops are short
            first = llvm.create_new_module_pass_manager()  # reference counts would stop vectorising
            for name in (
                "sroa",
                "instruction_combine",
                "simplify_cfg",
                "jump_threading",
                "refprune",
            ):
                getattr(first, f"add_{name}_pass")()
            first.run(self._final_module, llvm.create_pass_builder(self._codegen._tm, tuning))
            builder = llvm.create_pass_builder(self._codegen._tm, tuning)
            passes = builder.getModulePassManager()
            passes.add_refprune_pass()
            passes.run(self._final_module, builder)

    class Inner(Outer):
        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    class Dispatcher(CPUDispatcher):  # type: ignore[misc]
        def compile(self, signature: Any) -> Any:
            """For a call from Python."""
            with global_compiler_lock:
                codegen, collects = self.targetctx.codegen(), gc.isenabled()
                usual, codegen._library_class = codegen._library_class, Outer
                gc.disable()
                try:
                    return super().compile(signature)
                finally:
                    codegen._library_class = usual
                    if collects:
                        gc.enable()

        def get_call_template(self, arguments: Any, keywords: Any) -> Any:
            """For a call from compiled code. A literal gets no version of its own."""
            form, arguments = self._compiler.fold_argument_types(arguments, keywords)
            kinds, known = (
                tuple(map(unliteral, arguments)),
                self.__dict__.setdefault("inner", {}),
            )
            if kinds not in known:
                flags, context, name = compiler.Flags(), self.targetctx, self.py_func.__qualname__
                self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
                flags.no_compile = flags.no_cpython_wrapper = True
                library = Inner(context.codegen(), name)
                result = compiler.compile_extra(
                    self.typingctx, context, self.py_func, kinds, None, flags, {}, library
                )
                context.insert_user_function((self, kinds), result.fndesc, [library])
                known[kinds] = make_concrete_template(name, name, [result.signature])
            return known[kinds], form, arguments, {}

        def get_overload(self, kinds: Any) -> Any:
            return self, tuple(kinds)

    return Dispatcher
