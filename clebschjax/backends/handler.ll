; The one function that XLA calls for every kernel on a CPU. It finds the kernel by its key, and
; shares the blocks of members among threads. No Python runs in it, so it needs no lock.
;
; The first operand of a call is a %Launch, and the last result is scratch memory. The other
; structures are those of xla/ffi/api/c_api.h, up to the last field that is used.

%Launch = type { i64, i64, i64 }                ; key, members, threads
%Kernel = type { i64, ptr, ptr, i64, i64 }      ; key, entry, host function, lanes, scratch bytes
%Job = type { ptr, ptr, i64, ptr, i64, i64, i64 }
                          ; kernel, buffers, members, scratch, next member, next thread, failed

%List = type { i64, ptr, i64, ptr, ptr }
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List }
%Buffer = type { i64, ptr, i32, ptr }
%Version = type { i64, ptr, i32, i32 }
%Extension = type { i64, i32, ptr, ptr }
%Metadata = type { i64, %Version, i32 }
%Api = type { i64, ptr, %Version, ptr, ptr }
%Error = type { i64, ptr, ptr, i32 }

@message = private constant [87 x i8] c"A kernel of clebschjax is not compiled in this process. Use backend='xla' to carry one\00"
@kernels = global ptr null
@capacity = global i64 0

declare i32 @clebschjax_pthread_attr_init(ptr)
declare i32 @clebschjax_pthread_attr_setstacksize(ptr, i64)
declare i32 @clebschjax_pthread_attr_destroy(ptr)
declare i32 @clebschjax_pthread_create(ptr, ptr, ptr, ptr)
declare i32 @clebschjax_pthread_join(ptr, ptr)

define ptr @handle(ptr %frame) {
entry:
  %extension.at = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %described = call i1 @describe(ptr %extension)
  br i1 %described, label %done, label %gather
gather:
  %operands = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i32 0, i32 6
  %operands.size = getelementptr %List, ptr %operands, i32 0, i32 2
  %results.size = getelementptr %List, ptr %results, i32 0, i32 2
  %inputs = load i64, ptr %operands.size
  %outputs = load i64, ptr %results.size
  %count = add i64 %inputs, %outputs
  %all = alloca ptr, i64 %count
  %middle = call ptr @collect(ptr %operands, i64 %inputs, ptr %all)
  %end = call ptr @collect(ptr %results, i64 %outputs, ptr %middle)
  %launch = load ptr, ptr %all
  %key = load i64, ptr %launch
  %kernel = call ptr @find(i64 %key)
  %missing = icmp eq ptr %kernel, null
  br i1 %missing, label %fail, label %run
run:
  %members.at = getelementptr %Launch, ptr %launch, i32 0, i32 1
  %threads.at = getelementptr %Launch, ptr %launch, i32 0, i32 2
  %scratch.at = getelementptr ptr, ptr %end, i64 -1
  %buffers = getelementptr ptr, ptr %all, i64 1
  %members = load i64, ptr %members.at
  %threads = load i64, ptr %threads.at
  %scratch = load ptr, ptr %scratch.at
  %job.0 = insertvalue %Job zeroinitializer, ptr %kernel, 0
  %job.1 = insertvalue %Job %job.0, ptr %buffers, 1
  %job.2 = insertvalue %Job %job.1, i64 %members, 2
  %job.3 = insertvalue %Job %job.2, ptr %scratch, 3
  %job = alloca %Job
  store %Job %job.3, ptr %job
  call void @share(ptr %job, i64 %threads)
  %failed.at = getelementptr %Job, ptr %job, i32 0, i32 6
  %failed = load i64, ptr %failed.at
  %well = icmp eq i64 %failed, 0
  br i1 %well, label %done, label %fail
fail:
  %api.at = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api.at
  %create.at = getelementptr %Api, ptr %api, i32 0, i32 4
  %create = load ptr, ptr %create.at
  %request = alloca %Error
  store %Error { i64 32, ptr null, ptr @message, i32 13 }, ptr %request
  %error = call ptr %create(ptr %request)
  ret ptr %error
done:
  ret ptr null
}

; If XLA only asks for the handler's metadata, answer with version 0.3 of its interface.
define private i1 @describe(ptr %extension) {
entry:
  %none = icmp eq ptr %extension, null
  br i1 %none, label %no, label %look
look:
  %kind.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %kind = load i32, ptr %kind.at
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %answer, label %no
answer:
  %metadata.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  %traits = getelementptr %Metadata, ptr %metadata, i32 0, i32 2
  store %Version { i64 24, ptr null, i32 0, i32 3 }, ptr %version
  store i32 0, ptr %traits
  ret i1 true
no:
  ret i1 false
}

; Write the data pointers of a list of buffers, and return the place after the last.
define private ptr @collect(ptr %list, i64 %count, ptr %to) {
entry:
  %items.at = getelementptr %List, ptr %list, i32 0, i32 4
  %items = load ptr, ptr %items.at
  br label %test
test:
  %i = phi i64 [0, %entry], [%next, %copy]
  %place = getelementptr ptr, ptr %to, i64 %i
  %more = icmp slt i64 %i, %count
  br i1 %more, label %copy, label %done
copy:
  %item.at = getelementptr ptr, ptr %items, i64 %i
  %item = load ptr, ptr %item.at
  %data.at = getelementptr %Buffer, ptr %item, i32 0, i32 3
  %data = load ptr, ptr %data.at
  store ptr %data, ptr %place
  %next = add i64 %i, 1
  br label %test
done:
  ret ptr %place
}

define private ptr @find(i64 %key) {
entry:
  %table = load ptr, ptr @kernels
  %capacity = load i64, ptr @capacity
  br label %test
test:
  %i = phi i64 [0, %entry], [%next, %compare]
  %more = icmp slt i64 %i, %capacity
  br i1 %more, label %compare, label %none
compare:
  %kernel = getelementptr %Kernel, ptr %table, i64 %i
  %own = load atomic i64, ptr %kernel acquire, align 8
  %same = icmp eq i64 %own, %key
  %next = add i64 %i, 1
  br i1 %same, label %found, label %test
found:
  ret ptr %kernel
none:
  ret ptr null
}

; Work on a job with this thread and so many in all. One that cannot start is done without.
define private void @share(ptr %job, i64 %threads) {
entry:
  %handle = alloca ptr
  %attributes = alloca [128 x i8], align 16
  %alone = icmp sle i64 %threads, 1
  br i1 %alone, label %work, label %start
start:
  call i32 @clebschjax_pthread_attr_init(ptr %attributes)
  call i32 @clebschjax_pthread_attr_setstacksize(ptr %attributes, i64 16777216)
  %code = call i32 @clebschjax_pthread_create(ptr %handle, ptr %attributes, ptr @work, ptr %job)
  call i32 @clebschjax_pthread_attr_destroy(ptr %attributes)
  %started = icmp eq i32 %code, 0
  br i1 %started, label %others, label %work
others:
  %fewer = sub i64 %threads, 1
  call void @share(ptr %job, i64 %fewer)
  %thread = load ptr, ptr %handle
  call i32 @clebschjax_pthread_join(ptr %thread, ptr null)
  ret void
work:
  call ptr @work(ptr %job)
  ret void
}

; Take blocks until none is left. If a block needs a fallback that the entry lacks, the host
; replaces the entry by one that has it, and the block starts again.
define private ptr @work(ptr %job) {
entry:
  %fields = load { ptr, ptr, i64, ptr }, ptr %job
  %kernel = extractvalue { ptr, ptr, i64, ptr } %fields, 0
  %buffers = extractvalue { ptr, ptr, i64, ptr } %fields, 1
  %members = extractvalue { ptr, ptr, i64, ptr } %fields, 2
  %memory = extractvalue { ptr, ptr, i64, ptr } %fields, 3
  %member.at = getelementptr %Job, ptr %job, i32 0, i32 4
  %thread.at = getelementptr %Job, ptr %job, i32 0, i32 5
  %failed.at = getelementptr %Job, ptr %job, i32 0, i32 6
  %entry.at = getelementptr %Kernel, ptr %kernel, i32 0, i32 1
  %host.at = getelementptr %Kernel, ptr %kernel, i32 0, i32 2
  %lanes.at = getelementptr %Kernel, ptr %kernel, i32 0, i32 3
  %bytes.at = getelementptr %Kernel, ptr %kernel, i32 0, i32 4
  %host = load ptr, ptr %host.at
  %lanes = load i64, ptr %lanes.at
  %bytes = load i64, ptr %bytes.at
  %thread = atomicrmw add ptr %thread.at, i64 1 monotonic
  %offset = mul i64 %thread, %bytes
  %scratch = getelementptr i8, ptr %memory, i64 %offset
  br label %take
take:
  %first = atomicrmw add ptr %member.at, i64 %lanes monotonic
  %more = icmp slt i64 %first, %members
  br i1 %more, label %run, label %done
run:
  %quick = load atomic ptr, ptr %entry.at acquire, align 8
  %bailed = call i1 %quick(ptr %buffers, i64 %first, i64 %members, ptr %scratch, ptr %host)
  br i1 %bailed, label %again, label %take
again:
  call void %host(i32 -1, ptr null)
  %careful = load atomic ptr, ptr %entry.at acquire, align 8
  %failed = call i1 %careful(ptr %buffers, i64 %first, i64 %members, ptr %scratch, ptr %host)
  br i1 %failed, label %fail, label %take
fail:
  store atomic i64 1, ptr %failed.at monotonic, align 8
  br label %done
done:
  ret ptr null
}
