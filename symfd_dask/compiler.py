"""numba's compiler, told to leave out the work that the package's kernels do not need.

It only overrides, so a numba that names these things otherwise compiles in its own, slower way.
"""

import gc
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any

from llvmlite import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _KernelCode(JITCodeLibrary):
    def add_ir_module(self, module: ir.Module) -> None:
        """Loops of an unknown length are not unrolled: most are so short that they would lose by it."""
        hint = module.add_metadata(["llvm.loop.unroll.runtime.disable"])
        loop = ir.MDValue(module, [hint], str(len(module.metadata)))
        loop.operands = (loop, hint)  # LLVM wants it to name itself
        for function in module.functions:
            for block in function.blocks:
                if isinstance(block.terminator, ir.Branch):
                    block.terminator.set_metadata("llvm.loop", loop)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module do the same."""
        module.data_layout = self._final_module.data_layout


class _CalledCode(_KernelCode):
    """What a kernel calls, of ours or of numba's. It is optimised and becomes machine code only within kernels."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class KernelCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        """numba compiles one function at a time, so no other sees the changed settings."""
        codegen = self.state.targetctx.codegen()
        self.state.library = _KernelCode(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        with ExitStack() as restoring:
            restoring.callback(
                setattr, codegen, "_library_class", vars(codegen).get("_library_class", JITCodeLibrary)
            )
            vars(codegen)["_library_class"] = _CalledCode
            if gc.isenabled():  # it would walk through all of numba's objects, again and again
                restoring.callback(gc.enable)
                gc.disable()
            return super().compile_extra(function)
