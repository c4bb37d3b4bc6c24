"""The tables of 64-bit words through which Python, the runtime and the kernels talk.

A plane is a flat run of pixels, padded to whole vectors. A workspace holds slots, and each slot
holds one field of the same few planes. The workspace also holds a row of scalars for each plane.

- row: the plane's status in one word, then its cells, and then for each reduction of the latest
  sweep a partial result per block. Cells are counted in reals from the start of the row.
- frame, one per pass: the fields of `Frame`. Its operands are the slots read and written, the cells
  read and written, and for an import or export a tensor.
- call: byte offset of a frame, first pixel, end pixel. The kernel gets the frame, the job, the
  workspace, the first plane and the count of planes, those two pixels, its thread's scratch, and
  the first row.
- task, what one thread does at a time: address of its calls, their count, first plane, count of
  planes, and the place of the first in the workspace.
- tensor: address, bytes from one sample to the next, and from one channel to the next.
- job: the fields of `Job`, then its tensors.
"""

from enum import IntEnum

LANES = 32  # planes and calls are multiples of this many pixels
# A reduction works in blocks of this many pixels, so that no schedule changes its order.
BLOCK = 256
FIRST_CELL = 2  # the status comes before it
MOST_AXES = 4  # their edge bits fill a byte
CALL_WORDS, TASK_WORDS, TENSOR_WORDS = 3, 5, 3


class Frame(IntEnum):
    KERNEL = 0
    ITERATION = 1  # a pass that is no stage keeps a number of its own here, such as its exit's
    STATUS = 2  # of the planes on which the pass runs; negative for all
    OPERANDS = 3


class Job(IntEnum):
    NEXT_TASK = 0
    NEXT_WORKER = 1
    TASK_COUNT = 2
    TASKS = 3
    FRAMES = 4
    FIRST_PLANE = 5
    WORKSPACE = 6
    FIRST_ITERATION = 7
    PRIVATE_BYTES = 8  # from one thread's workspace to the next; zero if they share one
    PLANES = 9
    CHANNELS = 10
    SLOT_BYTES = 11
    PITCH_BYTES = 12
    PIXELS = 13
    EDGES = 14  # address of one byte per pixel, with the bits of `edge_bit`
    WORKERS = 15  # how many threads take part; the others of a team go straight back
    SCRATCH_OFFSET = 16  # from the workspace to the first thread's scratch memory
    SCRATCH_BYTES = 17
    AXIS_PLANS = 18  # address of a table with the `address` of each "axis" pass's plan
    UNIT = 19  # planes that stay together, and so go by the status of the first
    ROWS_OFFSET = 20  # from a thread's workspace to its first row
    ROW_BYTES = 21
    PARTIALS = 22  # the cell at which a row's partial results start
    BLOCKS = 23  # per plane
    STRIDES = 24  # pixels per step along each axis
    EXTENTS = STRIDES + MOST_AXES  # pixels per whole length of each axis
    TENSORS = EXTENTS + MOST_AXES


def edge_bit(axis: int, last: bool) -> int:
    return 1 << (2 * axis + last)
