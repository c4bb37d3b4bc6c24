; The loop that every thread runs, and the kernels between tensors and slots. layout.py describes
; the tables; a name after a dollar sign is one of its constants, or the type of a value.

declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
declare i64 @llvm.smin.i64(i64, i64)

define internal i64 @word(ptr %table, i64 %index) {
  %at = getelementptr i64, ptr %table, i64 %index
  %value = load i64, ptr %at
  ret i64 %value
}

define internal ptr @pointer(ptr %table, i64 %index) {
  %value = call i64 @word(ptr %table, i64 %index)
  %address = inttoptr i64 %value to ptr
  ret ptr %address
}

define internal ptr @skip(ptr %first, i64 %count, i64 %bytes) {
  %offset = mul i64 %count, %bytes
  %address = getelementptr i8, ptr %first, i64 %offset
  ret ptr %address
}

; Takes tasks until none is left.
define void @work(ptr %job) {
entry:
  %mode = call i32 @flush_denormals()
  %worker.at = getelementptr i64, ptr %job, i64 $NEXT_WORKER
  %worker = atomicrmw add ptr %worker.at, i64 1 monotonic
  %private = call i64 @word(ptr %job, i64 $PRIVATE_BYTES)
  %workspace = call ptr @pointer(ptr %job, i64 $WORKSPACE)
  %own.offset = mul i64 %worker, %private
  %own = getelementptr i8, ptr %workspace, i64 %own.offset
  %task.count = call i64 @word(ptr %job, i64 $TASK_COUNT)
  %tasks = call ptr @pointer(ptr %job, i64 $TASKS)
  %frames = call ptr @pointer(ptr %job, i64 $FRAMES)
  %first.plane = call i64 @word(ptr %job, i64 $FIRST_PLANE)
  %all.planes = call i64 @word(ptr %job, i64 $PLANES)
  %next.at = getelementptr i64, ptr %job, i64 $NEXT_TASK
  %scratch.offset = call i64 @word(ptr %job, i64 $SCRATCH_OFFSET)
  %scratch.first = getelementptr i8, ptr %workspace, i64 %scratch.offset
  %scratch.bytes = call i64 @word(ptr %job, i64 $SCRATCH_BYTES)
  %scratch.skip = mul i64 %worker, %scratch.bytes
  %scratch = getelementptr i8, ptr %scratch.first, i64 %scratch.skip
  %pitch = call i64 @word(ptr %job, i64 $PITCH_BYTES)
  %unit = call i64 @word(ptr %job, i64 $UNIT)
  %row.bytes = call i64 @word(ptr %job, i64 $ROW_BYTES)
  %rows.offset = call i64 @word(ptr %job, i64 $ROWS_OFFSET)
  %own.rows = getelementptr i8, ptr %own, i64 %rows.offset
  %workers = call i64 @word(ptr %job, i64 $WORKERS)
  %needed = icmp slt i64 %worker, %workers
  br i1 %needed, label %claim, label %done
claim:
  %index = atomicrmw add ptr %next.at, i64 1 monotonic
  %any = icmp slt i64 %index, %task.count
  br i1 %any, label %begin, label %done
begin:
  %task = getelementptr [5 x i64], ptr %tasks, i64 %index
  %calls = call ptr @pointer(ptr %task, i64 0)
  %call.count = call i64 @word(ptr %task, i64 1)
  %plane.offset = call i64 @word(ptr %task, i64 2)
  %plane = add i64 %first.plane, %plane.offset
  %wanted = call i64 @word(ptr %task, i64 3)
  %left = sub i64 %all.planes, %plane
  %planes = call i64 @llvm.smin.i64(i64 %wanted, i64 %left)
  %place = call i64 @word(ptr %task, i64 4)
  %space = call ptr @skip(ptr %own, i64 %place, i64 %pitch)
  %rows = call ptr @skip(ptr %own.rows, i64 %place, i64 %row.bytes)
  %inside = icmp sgt i64 %planes, 0
  br i1 %inside, label %each, label %claim
each:
  %i = phi i64 [0, %begin], [%i.next, %called]
  %call = getelementptr [3 x i64], ptr %calls, i64 %i
  %frame.offset = call i64 @word(ptr %call, i64 0)
  %frame = getelementptr i8, ptr %frames, i64 %frame.offset
  %lo = call i64 @word(ptr %call, i64 1)
  %hi = call i64 @word(ptr %call, i64 2)
  %kernel = call ptr @pointer(ptr %frame, i64 0)
  %status = call i64 @word(ptr %frame, i64 $STATUS)
  %for.all = icmp slt i64 %status, 0
  br i1 %for.all, label %all, label %scan
all:
  call void %kernel(ptr %frame, ptr %job, ptr %space, i64 %plane, i64 %planes, i64 %lo, i64 %hi, ptr %scratch, ptr %rows)
  br label %called
; The kernel runs on each range of planes, from %start to %n, that have the frame's status.
scan:
  %n = phi i64 [0, %each], [%n.next, %look], [%n.next, %onwards]
  %start = phi i64 [0, %each], [%start, %look], [%n.next, %onwards]
  %ran = phi i1 [false, %each], [true, %look], [%ran, %onwards]
  %n.next = add i64 %n, %unit
  %within = icmp slt i64 %n, %planes
  br i1 %within, label %look, label %range
look:
  %row.offset = mul i64 %n, %row.bytes
  %row = getelementptr i8, ptr %rows, i64 %row.offset
  %found = load i64, ptr %row
  %member = icmp eq i64 %found, %status
  br i1 %member, label %scan, label %range
range:
  %count = sub i64 %n, %start
  %empty = icmp eq i64 %count, 0
  br i1 %empty, label %onwards, label %some
some:
  %their.plane = add i64 %plane, %start
  %their.space = call ptr @skip(ptr %space, i64 %start, i64 %pitch)
  %their.rows = call ptr @skip(ptr %rows, i64 %start, i64 %row.bytes)
  call void %kernel(ptr %frame, ptr %job, ptr %their.space, i64 %their.plane, i64 %count, i64 %lo, i64 %hi, ptr %scratch, ptr %their.rows)
  br label %onwards
onwards:
  br i1 %within, label %scan, label %scanned
; The task ends once no plane is running any more.
scanned:
  %for.exit = icmp ne i64 %status, 0
  %alive = or i1 %ran, %for.exit
  br i1 %alive, label %called, label %claim
called:
  %i.next = add i64 %i, 1
  %more = icmp slt i64 %i.next, %call.count
  br i1 %more, label %each, label %claim
done:
  call void @restore_denormals(i32 %mode)
  ret void
}

; Copies between a tensor and a slot, leaving out the padding.
define internal void @copy(i1 %inwards, ptr %slot, ptr %tensor, ptr %job, i64 %lo, i64 %hi) {
  %pixels = call i64 @word(ptr %job, i64 $PIXELS)
  %end = call i64 @llvm.smin.i64(i64 %hi, i64 %pixels)
  %length = sub i64 %end, %lo
  %bits = mul i64 %length, $BITS
  %bytes = lshr i64 %bits, 3
  %inner = getelementptr $REAL, ptr %slot, i64 %lo
  %outer = getelementptr $REAL, ptr %tensor, i64 %lo
  %to = select i1 %inwards, ptr %inner, ptr %outer
  %from = select i1 %inwards, ptr %outer, ptr %inner
  call void @llvm.memcpy.p0.p0.i64(ptr %to, ptr %from, i64 %bytes, i1 false)
  ret void
}

define internal void @copy_in(ptr %slot, ptr %tensor, ptr %job, i64 %lo, i64 %hi) {
  call void @copy(i1 true, ptr %slot, ptr %tensor, ptr %job, i64 %lo, i64 %hi)
  ret void
}

define internal void @copy_out(ptr %slot, ptr %tensor, ptr %job, i64 %lo, i64 %hi) {
  call void @copy(i1 false, ptr %slot, ptr %tensor, ptr %job, i64 %lo, i64 %hi)
  ret void
}

; Calls one of those on each plane of the frame's slot and tensor.
define internal void @planes(ptr %move, ptr %frame, ptr %job, ptr %space, i64 %plane, i64 %planes, i64 %lo, i64 %hi) {
entry:
  %pitch = call i64 @word(ptr %job, i64 $PITCH_BYTES)
  %channels = call i64 @word(ptr %job, i64 $CHANNELS)
  %operands = getelementptr i64, ptr %frame, i64 $OPERANDS
  %slot = call i64 @word(ptr %operands, i64 0)
  %slot.bytes = call i64 @word(ptr %job, i64 $SLOT_BYTES)
  %slot.offset = mul i64 %slot, %slot.bytes
  %inner.first = getelementptr i8, ptr %space, i64 %slot.offset
  %which = call i64 @word(ptr %operands, i64 1)
  %tensors = getelementptr i64, ptr %job, i64 $TENSORS
  %tensor = getelementptr [3 x i64], ptr %tensors, i64 %which
  %outer.first = call ptr @pointer(ptr %tensor, i64 0)
  %per.sample = call i64 @word(ptr %tensor, i64 1)
  %per.channel = call i64 @word(ptr %tensor, i64 2)
  br label %each
each:
  %i = phi i64 [0, %entry], [%i.next, %each]
  %index = add i64 %plane, %i
  %sample = udiv i64 %index, %channels
  %channel = urem i64 %index, %channels
  %sample.offset = mul i64 %sample, %per.sample
  %channel.offset = mul i64 %channel, %per.channel
  %outer.offset = add i64 %sample.offset, %channel.offset
  %outer = getelementptr i8, ptr %outer.first, i64 %outer.offset
  %plane.offset = mul i64 %i, %pitch
  %inner = getelementptr i8, ptr %inner.first, i64 %plane.offset
  call void %move(ptr %inner, ptr %outer, ptr %job, i64 %lo, i64 %hi)
  %i.next = add i64 %i, 1
  %more = icmp slt i64 %i.next, %planes
  br i1 %more, label %each, label %done
done:
  ret void
}

define void @import(ptr %frame, ptr %job, ptr %space, i64 %plane, i64 %planes, i64 %lo, i64 %hi, ptr %scratch, ptr %rows) {
  call void @planes(ptr @copy_in, ptr %frame, ptr %job, ptr %space, i64 %plane, i64 %planes, i64 %lo, i64 %hi)
  ret void
}

define void @export(ptr %frame, ptr %job, ptr %space, i64 %plane, i64 %planes, i64 %lo, i64 %hi, ptr %scratch, ptr %rows) {
  call void @planes(ptr @copy_out, ptr %frame, ptr %job, ptr %space, i64 %plane, i64 %planes, i64 %lo, i64 %hi)
  ret void
}
