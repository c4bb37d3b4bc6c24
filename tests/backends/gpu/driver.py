"""Stands in for a GPU's driver, so that Triton compiles for a target that is not there."""

import re
import subprocess
import tempfile
from itertools import count
from typing import NamedTuple

TARGETS = {"sm_80": ("cuda", 80, 32), "sm_90": ("cuda", 90, 32), "gfx942": ("hip", "gfx942", 64)}
SHARED_BYTES = 48 << 10  # what all of them give a program; a kernel that wants more fails to load
_devices = count(100)  # Triton keeps its binaries by device, so each driver is a new one


class Binary(NamedTuple):
    registers: int
    spilled: int  # bytes of stack and local memory per thread
    shared: int = 0  # bytes that it declares itself, beside those that Triton asks for


class Driver:
    def __init__(self, target, cache=None):
        self.target, self.device, self.utils = TARGETS[target], next(_devices), self
        self.images, self.launches, self.threads = [], [], set()
        self.cache, self.shared, self.stream = cache, [], f"current stream of {self.device}"

    def get_current_target(self):
        from triton.backends.compiler import GPUTarget

        return GPUTarget(*self.target)

    def get_current_device(self):
        return self.device

    def get_current_stream(self, device):
        return f"current stream of {device}"

    def get_device_properties(self, device):
        return {"max_shared_mem": SHARED_BYTES}

    def load_binary(self, name, image, shared, device):
        if not any(image is each for each in self.images):  # each launch loads it again
            self.images.append(image)
            self.shared.append(shared)
        # There is no module, since Triton would ask whichever driver comes next to unload it.
        return None, object(), 0, 0, 1024

    def launcher_cls(self, source, metadata):
        self.threads.add(metadata.num_warps * self.get_current_target().warp_size)
        return lambda x, y, z, stream, *rest: self.launches.append(((x, y, z), stream))

    def binaries(self):
        return [(_read_cubin if self.target[0] == "cuda" else _read_hsaco)(x) for x in self.images]


def _read_cubin(image):
    from triton import knobs

    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(image)
        file.flush()
        command = [knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    usage = {name: int(value) for name, value in re.findall(r"\b([A-Z]+):(\d+)", text)}
    return Binary(usage["REG"], usage["STACK"] + usage["LOCAL"], usage["SHARED"])


def _read_hsaco(image):
    def note(name):
        """An unsigned integer in the MessagePack note of the code object."""
        rest = image[image.index(name) + len(name) :]
        width = {0xCC: 1, 0xCD: 2, 0xCE: 4}.get(rest[0])
        return int.from_bytes(rest[1 : 1 + width]) if width else rest[0]

    return Binary(note(b".vgpr_count"), note(b".private_segment_fixed_size"))
