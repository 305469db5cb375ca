"""Compiling a loop and its helpers as one unit.

Left to itself, Numba optimises each helper twice and makes machine code of it, and then does all
that again within every caller. Here a helper stays plain LLVM code until a loop links it in.
"""

from collections.abc import Callable
from typing import Any

from numba.core import codegen, compiler, cpu
from numba.core.registry import cpu_target
from numba.core.types.containers import StarArgTuple
from numba.core.types.misc import unliteral
from numba.extending import intrinsic

# Without Numba's runtime a loop cannot allocate, and slicing costs no atomic reference count.
# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


class _Loop(codegen.JITCodeLibrary):
    """With no reference counts to prune, the passes that prepare for that are left out."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Helper(_Loop):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class LoopCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Loop(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def linked(function: Callable[..., Any], inline: bool) -> Any:
    """`function`, for calls from compiled code alone."""
    forms: dict[tuple[Any, ...], Any] = {}

    def call(typing: Any, *given: Any) -> Any:
        kinds = tuple(map(unliteral, given))
        if kinds not in forms:
            flags, target = compiler.Flags(), cpu_target.target_context
            options = {"nopython": True, "no_cpython_wrapper": True, "forceinline": inline}
            cpu.CPUTargetOptions.parse_as_flags(flags, OPTIONS | options)
            flags.no_compile, library = True, _Helper(target.codegen(), function.__qualname__)
            forms[kinds] = compiler.compile_extra(
                typing, target, function, kinds, None, flags, {}, library
            )
        form = forms[kinds]

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            context.add_linking_libs([form.library])
            values = [builder.extract_value(packed[0], k) for k in range(len(kinds))]
            return context.call_internal(builder, form.fndesc, form.signature, values)

        return form.signature.return_type(StarArgTuple(kinds)), generate

    call.__name__ = function.__name__
    return intrinsic(call)
