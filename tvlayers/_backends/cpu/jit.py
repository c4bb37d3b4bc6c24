"""Turns LLVM source into the addresses of machine code."""

import os
import threading
import weakref
from functools import cache

import llvmlite
import llvmlite.binding as llvm

from ..._support import forks
from ..cache import cached

llvm.initialize_native_target()
llvm.initialize_native_asmprinter()

_TRIPLE, _CPU = llvm.get_process_triple(), llvm.get_host_cpu_name()
_FEATURES = llvm.get_host_cpu_features().flatten()
IS_X86 = _TRIPLE.startswith("x86")
if os.environ.get("ATEN_CPU_CAPABILITY") == "avx2" and "+avx512f" in _FEATURES:  # torch's own limit
    _CPU, _FEATURES = "x86-64-v3", ""
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32

_lock = threading.Lock()
# Code may be dropped in any thread at any time, but LLVM must not be at work during a fork.
_retired: list[llvm.ExecutionEngine] = []


def _machine() -> llvm.TargetMachine:
    return llvm.Target.from_triple(_TRIPLE).create_target_machine(
        cpu=_CPU, features=_FEATURES, opt=2, codemodel="jitdefault", jit=True
    )


def _compile(source: str, optimise: bool) -> bytes:
    module = llvm.parse_assembly(source, llvm.create_context())
    module.triple = _TRIPLE
    module.verify()
    if optimise:
        passes = llvm.create_pass_builder(_machine(), llvm.create_pipeline_tuning_options(2))
        passes.getModulePassManager().run(module, passes)
    return _machine().emit_object(module)


class Code:
    """Machine code, whose `addresses` hold for as long as this object lives."""

    def __init__(self, source: str, *functions: str, optimise: bool = False) -> None:
        with forks.postponed(), _lock:
            while _retired:
                _retired.pop().close()
            identity = "\n".join([llvmlite.__version__, _TRIPLE, _CPU, _FEATURES, source])
            code = cached(identity, lambda: _compile(source, optimise))
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            weakref.finalize(self, _retired.append, engine).atexit = False
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            self.addresses = tuple(engine.get_function_address(name) for name in functions)


_lasting: list[Code] = []


@cache
def load(source: str, *functions: str, optimise: bool = False) -> tuple[int, ...]:
    """Return addresses that hold for good. This is for the few kernels that no model changes."""
    _lasting.append(code := Code(source, *functions, optimise=optimise))
    return code.addresses
