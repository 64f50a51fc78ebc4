; What XLA calls for every kernel on a CPU. It shares the blocks of members among XLA's own threads.
;
; No Python runs in it. What needs Python is written to a pipe, which the thread of service.py reads.
; It takes only locks from the interpreter, which has them on every platform and without the GIL.
;
; The one attribute of a call is a %Launch, and its last result is scratch memory.

%Launch = type { i64, i64, i64, i64 }           ; key, members, threads, teams if it has wide loops
%Kernel = type { i64, ptr, i64, i64, i64, i64, i64 }
                       ; key, entry, lanes, scratch bytes, calls back, users, failed compilations
%Message = type { i32, [25 x i32], i64, i64, ptr }
                       ; request, arguments, key, interrupts before the call, lock to release
%Call = type { ptr, ptr, i64, ptr, ptr, i64, ptr }
                       ; @post, @interrupts, their number before the call: a kernel reads these.
                       ; Then the kernel, its buffers, the members and the scratch.
%Job = type { %Call, i64, i64, i64, i64, i64, ptr, i64, i64 }
                       ; next member, helpers that joined, those awaited, owners, failed, lock,
                       ; threads, teams. The teams of teams.ll follow it.

; These are the structures of xla/ffi/api/c_api.h, up to the last field that is used.
%List = type { i64, ptr, i64, ptr, ptr }
%Attributes = type { i64, ptr, i64, ptr, ptr, ptr }
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List, %Attributes }
%Buffer = type { i64, ptr, i32, ptr, i64, ptr }
%Array = type { i32, i64, ptr }
%Version = type { i64, ptr, i32, i32 }
%Extension = type { i64, i32, ptr, ptr }
%Metadata = type { i64, %Version, i32 }
%Api = type { i64, ptr, %Version, ptr, [18 x ptr] }
%Error = type { i64, ptr, ptr, i32 }
%State = type { i64, ptr, ptr, i32, ptr, ptr }
%Query = type { i64, ptr, ptr, ptr, ptr }       ; size, extension, context, and one or two more

; Python reads and writes these, as handler.py describes them.
@kernels = global ptr null
@capacity = global i64 0
@type_id = global i64 0
@type_info = global { i64, ptr, ptr } { i64 24, ptr null, ptr @release }
@pipe = global i64 -1
@held_lock = global ptr null
@python_handler = global i64 -1
@cancels = global i64 0
@interrupts = global i64 0
@calls = global i64 0
@closed = global i64 0
@madvise = global ptr null
@missing_text = global ptr null
@failed_text = global ptr null
@interrupted_text = global ptr null
@closed_text = global ptr null

; XLA's numbers for the program that last called a kernel, and for the one that Ctrl-C has stopped.
@latest_run = private global i64 0
@stopped_run = private global i64 -9223372036854775808

declare ptr @clebschjax_calloc(i64, i64)
declare void @clebschjax_free(ptr)
declare i32 @clebschjax_write(i32, ptr, i64)
declare ptr @clebschjax_PyThread_allocate_lock()
declare void @clebschjax_PyThread_free_lock(ptr)
declare i32 @clebschjax_PyThread_acquire_lock_timed(ptr, i64, i32)
declare void @clebschjax_PyThread_release_lock(ptr)
declare i64 @clebschjax_PyOS_getsig(i32)
declare void @clebschjax_PyEval_SetTrace(ptr, ptr)
declare i32 @clebschjax_PyErr_CheckSignals()

; ---- The two stages of a call

; An executable is being made. It becomes a user of its kernel, until XLA destroys its state.
define ptr @instantiate(ptr %frame) {
entry:
  %state = alloca %State
  %described = call i1 @describe(ptr %frame)
  br i1 %described, label %done, label %look
look:
  %launch = call ptr @launch(ptr %frame)
  %key = load i64, ptr %launch
  %kernel = call ptr @find(i64 %key)
  %missing = icmp eq ptr %kernel, null
  br i1 %missing, label %fail, label %keep
keep:
  call void @retain(ptr %kernel)
  %error = call ptr @state(ptr %frame, i32 7, ptr %state, ptr %kernel)            ; State_Set
  ret ptr %error
fail:
  %refusal = call ptr @error(ptr %frame, ptr @missing_text, i32 9)
  ret ptr %refusal
done:
  ret ptr null
}

define ptr @execute(ptr %frame) {
entry:
  %state = alloca %State
  %described = call i1 @describe(ptr %frame)
  br i1 %described, label %done, label %look
look:
  %error = call ptr @state(ptr %frame, i32 8, ptr %state, ptr null)               ; State_Get
  %found = icmp eq ptr %error, null
  br i1 %found, label %run, label %done
run:
  %kernel.at = getelementptr %State, ptr %state, i32 0, i32 5
  %kernel = load ptr, ptr %kernel.at
  call void @retain(ptr %kernel)
  atomicrmw add ptr @calls, i64 1 seq_cst
  %outcome = call ptr @run(ptr %frame, ptr %kernel)
  atomicrmw sub ptr @calls, i64 1 seq_cst
  call void @release(ptr %kernel)
  br label %done
done:
  %result = phi ptr [null, %entry], [%error, %look], [%outcome, %run]
  ret ptr %result
}

define private ptr @run(ptr %frame, ptr %kernel) {
entry:
  %before = load atomic i64, ptr @interrupts seq_cst, align 8
  %closed = load atomic i64, ptr @closed seq_cst, align 8
  %open = icmp eq i64 %closed, 0
  br i1 %open, label %gather, label %late
gather:
  %operands = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i32 0, i32 6
  %operands.size = getelementptr %List, ptr %operands, i32 0, i32 2
  %results.size = getelementptr %List, ptr %results, i32 0, i32 2
  %inputs = load i64, ptr %operands.size
  %outputs = load i64, ptr %results.size
  %count = add i64 %inputs, %outputs
  %buffers = alloca ptr, i64 %count
  %middle = call ptr @collect(ptr %operands, i64 %inputs, ptr %buffers, i1 false)
  %end = call ptr @collect(ptr %results, i64 %outputs, ptr %middle, i1 true)
  %scratch.at = getelementptr ptr, ptr %end, i64 -1
  %scratch = load ptr, ptr %scratch.at
  %launch.at = call ptr @launch(ptr %frame)
  %launch = load %Launch, ptr %launch.at
  %members = extractvalue %Launch %launch, 1
  %threads = extractvalue %Launch %launch, 2
  %teams = extractvalue %Launch %launch, 3
  %call.2 = insertvalue %Call { ptr @post, ptr @interrupts, i64 0, ptr null, ptr null, i64 0, ptr null }, i64 %before, 2
  %call.3 = insertvalue %Call %call.2, ptr %kernel, 3
  %call.4 = insertvalue %Call %call.3, ptr %buffers, 4
  %call.5 = insertvalue %Call %call.4, i64 %members, 5
  %call.6 = insertvalue %Call %call.5, ptr %scratch, 6
  %call = alloca %Call
  store %Call %call.6, ptr %call
  %stopped = call i1 @is_stopped(ptr %frame)
  br i1 %stopped, label %cancel, label %watch
watch:
  %handler = call i64 @clebschjax_PyOS_getsig(i32 2)
  %pythons = load i64, ptr @python_handler
  %unwatched = icmp eq i64 %handler, %pythons
  br i1 %unwatched, label %hook, label %share
hook:
  call void @ask(ptr %call, i32 -2)                                               ; WATCH
  br label %share
share:
  %failed = call i1 @share(ptr %frame, ptr %call, i64 %threads, i64 %teams)
  %calls_back.at = getelementptr %Kernel, ptr %kernel, i32 0, i32 4
  %calls_back = load i64, ptr %calls_back.at
  %silent = icmp eq i64 %calls_back, 0
  br i1 %silent, label %judge, label %flush
flush:
  call void @ask(ptr %call, i32 -3)                                               ; FLUSH
  br label %judge
judge:
  br i1 %failed, label %why, label %done
why:
  %interrupted = call i1 @is_interrupted(ptr %call)
  br i1 %interrupted, label %cancel, label %fail
cancel:
  %closing = load atomic i64, ptr @closed seq_cst, align 8
  %lives = icmp eq i64 %closing, 0
  br i1 %lives, label %deliver, label %late
deliver:
  call void @ask(ptr %call, i32 -4)                                               ; DELIVER
  %interruption = call ptr @error(ptr %frame, ptr @interrupted_text, i32 1)
  ret ptr %interruption
late:
  %refusal = call ptr @error(ptr %frame, ptr @closed_text, i32 1)
  ret ptr %refusal
fail:
  %failure = call ptr @error(ptr %frame, ptr @failed_text, i32 13)
  ret ptr %failure
done:
  ret ptr null
}

; ---- Kernels and their users

define void @retain(ptr %kernel) {
  %users = getelementptr %Kernel, ptr %kernel, i32 0, i32 5
  atomicrmw add ptr %users, i64 1 seq_cst
  ret void
}

define void @release(ptr %kernel) {
  %users = getelementptr %Kernel, ptr %kernel, i32 0, i32 5
  atomicrmw sub ptr %users, i64 1 seq_cst
  ret void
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

; Set a pointer after all that this thread has written, machine code included.
define void @publish(ptr %place, ptr %value) {
  store atomic ptr %value, ptr %place seq_cst, align 8
  ret void
}

; ---- Threads

; Run all blocks, with up to so many threads, and return whether any block was given up.
; XLA may start a helper late or never. So this thread works too, and waits only for helpers that
; have joined it. The job is on the heap, where a late one can still see that it is over.
define private i1 @share(ptr %frame, ptr %call, i64 %threads, i64 %teams) {
entry:
  %bytes = call i64 @bytes_before_team(i64 %teams, i64 %threads)
  %job = call ptr @clebschjax_calloc(i64 %bytes, i64 1)
  %none = icmp eq ptr %job, null
  br i1 %none, label %fail, label %start
start:
  %lock = call ptr @new_held_lock()
  %fields = load %Call, ptr %call
  %job.0 = insertvalue %Job zeroinitializer, %Call %fields, 0
  %job.4 = insertvalue %Job %job.0, i64 %threads, 4
  %job.6 = insertvalue %Job %job.4, ptr %lock, 6
  %job.7 = insertvalue %Job %job.6, i64 %threads, 7
  %job.8 = insertvalue %Job %job.7, i64 %teams, 8
  store %Job %job.8, ptr %job
  %team = call ptr @lead(ptr %job, i64 0)
  br label %test
test:
  %i = phi i64 [1, %start], [%next, %invite]
  %more = icmp slt i64 %i, %threads
  br i1 %more, label %invite, label %work
invite:
  call void @invite(ptr %frame, ptr %job)
  %next = add i64 %i, 1
  br label %test
work:
  call void @take_part(ptr %job, i64 0, ptr %team)
  %joined.at = getelementptr %Job, ptr %job, i32 0, i32 2
  %awaited.at = getelementptr %Job, ptr %job, i32 0, i32 3
  %failed.at = getelementptr %Job, ptr %job, i32 0, i32 5
  %joined = atomicrmw xchg ptr %joined.at, i64 -4294967296 seq_cst
  %left = atomicrmw add ptr %awaited.at, i64 %joined seq_cst
  %awaited = add i64 %left, %joined
  %alone = icmp eq i64 %awaited, 0
  br i1 %alone, label %done, label %wait
wait:
  call i32 @clebschjax_PyThread_acquire_lock_timed(ptr %lock, i64 -1, i32 0)
  br label %done
done:
  %failures = load atomic i64, ptr %failed.at seq_cst, align 8
  %failed = icmp ne i64 %failures, 0
  call void @disown(ptr %job)
  ret i1 %failed
fail:
  ret i1 true
}

; Ask XLA's pool for a helper. If it has none to give, the job does without.
define private void @invite(ptr %frame, ptr %job) {
entry:
  %query = alloca %Query
  %error = call ptr @query(ptr %frame, i32 11, ptr %query, ptr @help, ptr %job)   ; ThreadPool_Schedule
  %well = icmp eq ptr %error, null
  br i1 %well, label %done, label %without
without:
  store %Query { i64 24, ptr null, ptr null, ptr null, ptr null }, ptr %query
  %error.at = getelementptr %Query, ptr %query, i32 0, i32 2
  store ptr %error, ptr %error.at
  %destroy = call ptr @api(ptr %frame, i32 2)                                     ; Error_Destroy
  call void %destroy(ptr %query)
  call void @disown(ptr %job)
  br label %done
done:
  ret void
}

define private void @help(ptr %job) {
entry:
  %joined.at = getelementptr %Job, ptr %job, i32 0, i32 2
  %others = atomicrmw add ptr %joined.at, i64 1 seq_cst
  %late = icmp slt i64 %others, 0
  br i1 %late, label %done, label %work
work:
  %thread = add i64 %others, 1
  %team = call ptr @lead(ptr %job, i64 %thread)
  call void @take_part(ptr %job, i64 %thread, ptr %team)
  %awaited.at = getelementptr %Job, ptr %job, i32 0, i32 3
  %awaited = atomicrmw sub ptr %awaited.at, i64 1 seq_cst
  %last = icmp eq i64 %awaited, 1
  br i1 %last, label %wake, label %done
wake:
  %lock.at = getelementptr %Job, ptr %job, i32 0, i32 6
  %lock = load ptr, ptr %lock.at
  call void @clebschjax_PyThread_release_lock(ptr %lock)
  br label %done
done:
  call void @disown(ptr %job)
  ret void
}

define private void @disown(ptr %job) {
entry:
  %owners.at = getelementptr %Job, ptr %job, i32 0, i32 4
  %owners = atomicrmw sub ptr %owners.at, i64 1 seq_cst
  %last = icmp eq i64 %owners, 1
  br i1 %last, label %free, label %done
free:
  %lock.at = getelementptr %Job, ptr %job, i32 0, i32 6
  %lock = load ptr, ptr %lock.at
  call void @free_held_lock(ptr %lock)
  call void @clebschjax_free(ptr %job)
  br label %done
done:
  ret void
}

; Open a thread's team, if it has one.
define private ptr @lead(ptr %job, i64 %thread) {
entry:
  %teams.at = getelementptr %Job, ptr %job, i32 0, i32 8
  %teams = load i64, ptr %teams.at
  %leads = icmp slt i64 %thread, %teams
  br i1 %leads, label %open, label %none
open:
  %team = call ptr @team(ptr %job, i64 %thread)
  call void @open_team(ptr %team)
  ret ptr %team
none:
  ret ptr null
}

; Where there are teams, only their leaders have scratch and take blocks.
define private void @take_part(ptr %job, i64 %thread, ptr %team) {
entry:
  %teams.at = getelementptr %Job, ptr %job, i32 0, i32 8
  %teams = load i64, ptr %teams.at
  %apart = icmp eq i64 %teams, 0
  %leads = icmp ne ptr %team, null
  %takes = or i1 %apart, %leads
  br i1 %takes, label %work, label %assist
work:
  call void @work(ptr %job, i64 %thread, ptr %team)
  br i1 %leads, label %close, label %assist
close:
  call void @close_team(ptr %team)
  br label %assist
assist:
  call void @assist(ptr %job, i64 %thread, i64 %teams)
  ret void
}

; Take blocks until none is left. An entry gives a block up at an interrupt, or if it lacks a
; fallback that the block needs. The block then starts again, in the entry that has them all.
define private void @work(ptr %job, i64 %thread, ptr %team) {
entry:
  %call = load %Call, ptr %job
  %kernel = extractvalue %Call %call, 3
  %buffers = extractvalue %Call %call, 4
  %members = extractvalue %Call %call, 5
  %memory = extractvalue %Call %call, 6
  %member.at = getelementptr %Job, ptr %job, i32 0, i32 1
  %failed.at = getelementptr %Job, ptr %job, i32 0, i32 5
  %entry.at = getelementptr %Kernel, ptr %kernel, i32 0, i32 1
  %lanes.at = getelementptr %Kernel, ptr %kernel, i32 0, i32 2
  %bytes.at = getelementptr %Kernel, ptr %kernel, i32 0, i32 3
  %lanes = load i64, ptr %lanes.at
  %bytes = load i64, ptr %bytes.at
  %offset = mul i64 %thread, %bytes
  %scratch = getelementptr i8, ptr %memory, i64 %offset
  br label %take
take:
  %first = atomicrmw add ptr %member.at, i64 %lanes monotonic
  %more = icmp slt i64 %first, %members
  br i1 %more, label %check, label %done
check:
  %interrupted = call i1 @is_interrupted(ptr %job)
  br i1 %interrupted, label %fail, label %run
run:
  %block = load atomic ptr, ptr %entry.at acquire, align 8
  %bailed = call i1 %block(ptr %buffers, i64 %first, i64 %members, ptr %scratch, ptr %job, ptr %team)
  br i1 %bailed, label %again, label %take
again:
  %replaced = call i1 @await_fallback(ptr %job, ptr %kernel, ptr %block)
  br i1 %replaced, label %check, label %fail
fail:
  store atomic i64 1, ptr %failed.at seq_cst, align 8
  br label %done
done:
  ret void
}

; Have an entry replaced, and return whether it was. It looks every millisecond.
define private i1 @await_fallback(ptr %call, ptr %kernel, ptr %old) {
entry:
  %message = alloca %Message
  %entry.at = getelementptr %Kernel, ptr %kernel, i32 0, i32 1
  %failures.at = getelementptr %Kernel, ptr %kernel, i32 0, i32 6
  %before = load atomic i64, ptr %failures.at seq_cst, align 8
  %early = call i1 @is_interrupted(ptr %call)
  br i1 %early, label %no, label %request
request:
  store i32 -1, ptr %message                                                      ; COMPLETE
  %sent = call i1 @post(ptr %call, ptr %message, ptr null)
  br i1 %sent, label %look, label %no
look:
  %new = load atomic ptr, ptr %entry.at acquire, align 8
  %same = icmp eq ptr %new, %old
  br i1 %same, label %wait, label %yes
wait:
  %held = load ptr, ptr @held_lock
  call i32 @clebschjax_PyThread_acquire_lock_timed(ptr %held, i64 1000, i32 0)
  %failures = load atomic i64, ptr %failures.at seq_cst, align 8
  %failed = icmp ne i64 %failures, %before
  %interrupted = call i1 @is_interrupted(ptr %call)
  %over = or i1 %failed, %interrupted
  br i1 %over, label %no, label %look
yes:
  ret i1 true
no:
  ret i1 false
}

define ptr @new_held_lock() {
  %lock = call ptr @clebschjax_PyThread_allocate_lock()
  call i32 @clebschjax_PyThread_acquire_lock_timed(ptr %lock, i64 0, i32 0)
  ret ptr %lock
}

define private void @free_held_lock(ptr %lock) {
  call void @clebschjax_PyThread_release_lock(ptr %lock)
  call void @clebschjax_PyThread_free_lock(ptr %lock)
  ret void
}

; ---- Messages to Python

; Send a message whose request and arguments are filled in. A signal may break off a write.
define private i1 @post(ptr %call, ptr %message, ptr %lock) {
entry:
  %fields = load %Call, ptr %call
  %before = extractvalue %Call %fields, 2
  %kernel = extractvalue %Call %fields, 3
  %key = load i64, ptr %kernel
  %key.at = getelementptr %Message, ptr %message, i32 0, i32 2
  %before.at = getelementptr %Message, ptr %message, i32 0, i32 3
  %lock.at = getelementptr %Message, ptr %message, i32 0, i32 4
  store i64 %key, ptr %key.at
  store i64 %before, ptr %before.at
  store ptr %lock, ptr %lock.at
  %pipe.wide = load i64, ptr @pipe
  %pipe = trunc i64 %pipe.wide to i32
  br label %write
write:
  %tries = phi i32 [1, %entry], [%next, %write]
  %written = call i32 @clebschjax_write(i32 %pipe, ptr %message, i64 128)
  %sent = icmp eq i32 %written, 128
  %spent = icmp eq i32 %tries, 1000
  %over = or i1 %sent, %spent
  %next = add i32 %tries, 1
  br i1 %over, label %done, label %write
done:
  ret i1 %sent
}

; Send a request, and wait until it and all before it have been served.
define private void @ask(ptr %call, i32 %request) {
entry:
  %message = alloca %Message
  store i32 %request, ptr %message
  %lock = call ptr @new_held_lock()
  %sent = call i1 @post(ptr %call, ptr %message, ptr %lock)
  br i1 %sent, label %wait, label %done
wait:
  call i32 @clebschjax_PyThread_acquire_lock_timed(ptr %lock, i64 -1, i32 0)
  br label %done
done:
  call void @free_held_lock(ptr %lock)
  ret void
}

; ---- Ctrl-C, which interrupts.py explains

; The handler of SIGINT, in front of Python's own.
define void @on_signal(i32 %number) {
entry:
  %cancels = load atomic i64, ptr @cancels seq_cst, align 8
  %only_python = icmp eq i64 %cancels, 0
  br i1 %only_python, label %python, label %cancel
cancel:
  call void @cancel()
  br label %python
python:
  %handler = load ptr, ptr @python_handler
  call void %handler(i32 %number)
  ret void
}

; Stop the kernels that are running, and those that their program has yet to call.
define void @cancel() {
  %run = load atomic i64, ptr @latest_run seq_cst, align 8
  store atomic i64 %run, ptr @stopped_run seq_cst, align 8
  atomicrmw add ptr @interrupts, i64 1 seq_cst
  ret void
}

define private i1 @is_interrupted(ptr %call) {
  %before.at = getelementptr %Call, ptr %call, i32 0, i32 2
  %before = load i64, ptr %before.at
  %now = load atomic i64, ptr @interrupts seq_cst, align 8
  %changed = icmp ne i64 %now, %before
  ret i1 %changed
}

; Note which program is running, and return whether it was stopped between two of its kernels.
define private i1 @is_stopped(ptr %frame) {
  %query = alloca %Query
  %error = call ptr @query(ptr %frame, i32 16, ptr %query, ptr null, ptr null)    ; RunId_Get
  %known = icmp eq ptr %error, null
  %run.at = getelementptr %Query, ptr %query, i32 0, i32 3
  %run = load i64, ptr %run.at
  store atomic i64 %run, ptr @latest_run seq_cst, align 8
  %stopped = load atomic i64, ptr @stopped_run seq_cst, align 8
  %same = icmp eq i64 %run, %stopped
  %surely = and i1 %known, %same
  ret i1 %surely
}

; A trace function that removes itself, and raises what a pending signal's handler raises.
define i32 @raise_pending(ptr %object, ptr %frame, i32 %event, ptr %argument) {
  call void @clebschjax_PyEval_SetTrace(ptr null, ptr null)
  %code = call i32 @clebschjax_PyErr_CheckSignals()
  ret i32 %code
}

; ---- XLA's interface

; If XLA only asks for the handler's metadata, answer with version 0.3 of its interface.
define private i1 @describe(ptr %frame) {
entry:
  %extension.at = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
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

; One of XLA's functions, by its position among them.
define private ptr @api(ptr %frame, i32 %position) {
  %api.at = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api.at
  %function.at = getelementptr %Api, ptr %api, i32 0, i32 4, i32 %position
  %function = load ptr, ptr %function.at
  ret ptr %function
}

define private ptr @query(ptr %frame, i32 %position, ptr %query, ptr %first, ptr %second) {
  %context.at = getelementptr %Frame, ptr %frame, i32 0, i32 3
  %context = load ptr, ptr %context.at
  %query.2 = insertvalue %Query { i64 40, ptr null, ptr null, ptr null, ptr null }, ptr %context, 2
  %query.3 = insertvalue %Query %query.2, ptr %first, 3
  %query.4 = insertvalue %Query %query.3, ptr %second, 4
  store %Query %query.4, ptr %query
  %function = call ptr @api(ptr %frame, i32 %position)
  %error = call ptr %function(ptr %query)
  ret ptr %error
}

; Set or get the state that an executable has had since it was made.
define private ptr @state(ptr %frame, i32 %position, ptr %state, ptr %value) {
  %context.at = getelementptr %Frame, ptr %frame, i32 0, i32 3
  %context = load ptr, ptr %context.at
  %state.2 = insertvalue %State { i64 48, ptr null, ptr null, i32 0, ptr @type_id, ptr null }, ptr %context, 2
  %state.5 = insertvalue %State %state.2, ptr %value, 5
  store %State %state.5, ptr %state
  %function = call ptr @api(ptr %frame, i32 %position)
  %error = call ptr %function(ptr %state)
  ret ptr %error
}

define private ptr @error(ptr %frame, ptr %text.at, i32 %code) {
  %text = load ptr, ptr %text.at
  %request.2 = insertvalue %Error { i64 32, ptr null, ptr null, i32 0 }, ptr %text, 2
  %request.3 = insertvalue %Error %request.2, i32 %code, 3
  %request = alloca %Error
  store %Error %request.3, ptr %request
  %create = call ptr @api(ptr %frame, i32 0)                                      ; Error_Create
  %error = call ptr %create(ptr %request)
  ret ptr %error
}

define private ptr @launch(ptr %frame) {
  %attributes.at = getelementptr %Frame, ptr %frame, i32 0, i32 7, i32 5
  %attributes = load ptr, ptr %attributes.at
  %array = load ptr, ptr %attributes
  %data.at = getelementptr %Array, ptr %array, i32 0, i32 2
  %data = load ptr, ptr %data.at
  ret ptr %data
}

; Write the data pointers of a list of buffers, and return the place after the last.
define private ptr @collect(ptr %list, i64 %count, ptr %to, i1 %fresh) {
entry:
  %items.at = getelementptr %List, ptr %list, i32 0, i32 4
  %items = load ptr, ptr %items.at
  br label %test
test:
  %i = phi i64 [0, %entry], [%next, %copy], [%next, %advise]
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
  br i1 %fresh, label %advise, label %test
advise:
  call void @ask_for_huge_pages(ptr %item)
  br label %test
done:
  ret ptr %place
}

; Faulting in a large result by pages of 4 kB takes longer than computing it. So a buffer of floats
; asks Linux for the pages of 2 MB that lie wholly within it, as NumPy's arrays do.
define private void @ask_for_huge_pages(ptr %item) {
entry:
  %madvise = load ptr, ptr @madvise
  %buffer = load %Buffer, ptr %item
  %dtype = extractvalue %Buffer %buffer, 2
  %data = extractvalue %Buffer %buffer, 3
  %rank = extractvalue %Buffer %buffer, 4
  %dims = extractvalue %Buffer %buffer, 5
  %double = sub i32 %dtype, 11                                                    ; F32, then F64
  %floats = icmp ult i32 %double, 2
  %wide = icmp eq i32 %double, 1
  %each = select i1 %wide, i64 8, i64 4
  %linux = icmp ne ptr %madvise, null
  %worth = and i1 %linux, %floats
  br i1 %worth, label %test, label %done
test:
  %i = phi i64 [0, %entry], [%next, %multiply]
  %bytes = phi i64 [%each, %entry], [%product, %multiply]
  %more = icmp slt i64 %i, %rank
  br i1 %more, label %multiply, label %align
multiply:
  %dim.at = getelementptr i64, ptr %dims, i64 %i
  %dim = load i64, ptr %dim.at
  %product = mul i64 %bytes, %dim
  %next = add i64 %i, 1
  br label %test
align:
  %start = ptrtoint ptr %data to i64
  %end = add i64 %start, %bytes
  %above = add i64 %start, 2097151
  %first = and i64 %above, -2097152
  %last = and i64 %end, -2097152
  %length = sub i64 %last, %first
  %any = icmp sgt i64 %length, 0
  br i1 %any, label %advise, label %done
advise:
  call i32 %madvise(i64 %first, i64 %length, i32 14)                              ; MADV_HUGEPAGE
  br label %done
done:
  ret void
}
