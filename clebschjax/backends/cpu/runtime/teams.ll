; Sharing a wide loop among threads. This continues handler.ll.
;
; A leader runs a member's kernel. Threads that have no member join its team, and each gets a range
; of the chunks of every wide loop. It is always the same range, so that its sites stay in its cache.
; If one is late, the leader takes chunks from the end of its range. So a leader waits only for
; chunks that have been begun, and any number of threads gives the same result.

%Team = type { ptr, i64, i64, [13 x i64], i64, [15 x i64], [0 x %Range] }
                       ; @fork, threads, whether it is at work. Then, in cache lines of their own,
                       ; the chunks that the others have done, and the ranges. The leader's range
                       ; counts the chunks that it has handed out.
%Range = type { i64, ptr, ptr, [13 x i64] }
                       ; the next chunk with the end in the high half, the function, its context

; The team of a thread, among those that follow a job.
define private ptr @team(ptr %job, i64 %leader) {
  %threads.at = getelementptr %Job, ptr %job, i32 0, i32 7
  %threads = load i64, ptr %threads.at
  %offset = call i64 @bytes_before_team(i64 %leader, i64 %threads)
  %team = getelementptr i8, ptr %job, i64 %offset
  ret ptr %team
}

define private i64 @bytes_before_team(i64 %leader, i64 %threads) {
  %lines = add i64 %threads, 2
  %before = mul i64 %leader, %lines
  %with_job = add i64 %before, 1
  %bytes = mul i64 %with_job, 128
  ret i64 %bytes
}

define private void @open_team(ptr %team) {
  %working = getelementptr %Team, ptr %team, i32 0, i32 2
  %threads = getelementptr %Team, ptr %team, i32 0, i32 1
  store ptr @fork, ptr %team
  store i64 1, ptr %threads
  store atomic i64 1, ptr %working seq_cst, align 8
  ret void
}

define private void @close_team(ptr %team) {
  %working = getelementptr %Team, ptr %team, i32 0, i32 2
  store atomic i64 0, ptr %working seq_cst, align 8
  ret void
}

; Call a function for each of so many chunks, and return when all are done.
define private void @fork(ptr %team, ptr %function, ptr %context, i32 %count) {
entry:
  %chunks = zext i32 %count to i64
  %threads.at = getelementptr %Team, ptr %team, i32 0, i32 1
  %threads = load atomic i64, ptr %threads.at acquire, align 8
  br label %test
test:
  %after = phi i64 [%threads, %entry], [%rank, %deal]
  %end = phi i64 [%chunks, %entry], [%first, %deal]
  %rank = sub i64 %after, 1
  %more = icmp ne i64 %rank, 0
  br i1 %more, label %deal, label %own
deal:
  %scaled = mul i64 %rank, %chunks
  %raised = add i64 %scaled, %threads
  %rounded = sub i64 %raised, 1
  %first = udiv i64 %rounded, %threads
  %high = shl i64 %end, 32
  %range = or i64 %high, %first
  %range.at = getelementptr %Team, ptr %team, i32 0, i32 6, i64 %rank
  %function.at = getelementptr %Range, ptr %range.at, i32 0, i32 1
  %context.at = getelementptr %Range, ptr %range.at, i32 0, i32 2
  store ptr %function, ptr %function.at
  store ptr %context, ptr %context.at
  store atomic i64 %range, ptr %range.at release, align 8
  br label %test
own:
  %i = phi i64 [0, %test], [%next, %run]
  %left = icmp slt i64 %i, %end
  br i1 %left, label %run, label %join
run:
  %chunk = trunc i64 %i to i32
  call void %function(ptr %context, i32 %chunk)
  %next = add i64 %i, 1
  br label %own
join:
  %given = sub i64 %chunks, %end
  call void @await_chunks(ptr %team, i64 %given, i64 %threads)
  ret void
}

; Wait until the others have done so many more chunks. After some microseconds, help them.
define private void @await_chunks(ptr %team, i64 %given, i64 %threads) {
entry:
  %done.at = getelementptr %Team, ptr %team, i32 0, i32 4
  %given.at = getelementptr %Team, ptr %team, i32 0, i32 6, i64 0
  %before = load i64, ptr %given.at
  %all = add i64 %before, %given
  store i64 %all, ptr %given.at
  br label %look
look:
  %looks = phi i64 [0, %entry], [%longer, %wait], [%longer, %help]
  %done = load atomic i64, ptr %done.at acquire, align 8
  %over = icmp eq i64 %done, %all
  br i1 %over, label %end, label %wait
wait:
  %longer = call i64 @idle(i64 %looks)
  %late = icmp eq i64 %looks, 2000
  br i1 %late, label %help, label %look
help:
  %rank = phi i64 [1, %wait], [%next, %help]
  call void @take_chunks(ptr %team, i64 %rank, i1 false)
  %next = add i64 %rank, 1
  %more = icmp slt i64 %next, %threads
  br i1 %more, label %help, label %look
end:
  ret void
}

; Join each team that is at work in turn, until it has finished.
define private void @assist(ptr %job, i64 %thread, i64 %teams) {
entry:
  br label %test
test:
  %i = phi i64 [0, %entry], [%next, %leave]
  %more = icmp slt i64 %i, %teams
  br i1 %more, label %ask, label %done
ask:
  %shifted = add i64 %i, %thread
  %leader = urem i64 %shifted, %teams
  %team = call ptr @team(ptr %job, i64 %leader)
  %working.at = getelementptr %Team, ptr %team, i32 0, i32 2
  %open = load atomic i64, ptr %working.at acquire, align 8
  %wanted = icmp ne i64 %open, 0
  br i1 %wanted, label %join, label %leave
join:
  %threads.at = getelementptr %Team, ptr %team, i32 0, i32 1
  %rank = atomicrmw add ptr %threads.at, i64 1 seq_cst
  %range.at = getelementptr %Team, ptr %team, i32 0, i32 6, i64 %rank
  br label %look
look:
  %waited = phi i64 [0, %join], [0, %work], [%longer, %wait]
  %range = load atomic i64, ptr %range.at monotonic, align 8
  %offered = call i1 @has_chunks(i64 %range)
  br i1 %offered, label %work, label %wait
work:
  call void @take_chunks(ptr %team, i64 %rank, i1 true)
  br label %look
wait:
  %longer = call i64 @idle(i64 %waited)
  %working = load atomic i64, ptr %working.at monotonic, align 8
  %over = icmp eq i64 %working, 0
  br i1 %over, label %leave, label %look
leave:
  %next = add i64 %i, 1
  br label %test
done:
  ret void
}

; Take the chunks of a range: one's own from its start, another's from its end.
; A loop cannot end while a chunk of it is held, so its function is read once one has been taken.
define private void @take_chunks(ptr %team, i64 %rank, i1 %own) {
entry:
  %range.at = getelementptr %Team, ptr %team, i32 0, i32 6, i64 %rank
  %function.at = getelementptr %Range, ptr %range.at, i32 0, i32 1
  %context.at = getelementptr %Range, ptr %range.at, i32 0, i32 2
  %change = select i1 %own, i64 1, i64 -4294967296
  br label %look
look:
  %taken = phi i64 [0, %entry], [%taken, %claim], [%one_more, %run]
  %range = load atomic i64, ptr %range.at monotonic, align 8
  %offered = call i1 @has_chunks(i64 %range)
  br i1 %offered, label %claim, label %report
claim:
  %rest = add i64 %range, %change
  %exchange = cmpxchg ptr %range.at, i64 %range, i64 %rest acquire monotonic
  %claimed = extractvalue { i64, i1 } %exchange, 1
  br i1 %claimed, label %run, label %look
run:
  %last = lshr i64 %rest, 32
  %word = select i1 %own, i64 %range, i64 %last
  %chunk = trunc i64 %word to i32
  %function = load ptr, ptr %function.at
  %context = load ptr, ptr %context.at
  call void %function(ptr %context, i32 %chunk)
  %one_more = add i64 %taken, 1
  br label %look
report:
  %done.at = getelementptr %Team, ptr %team, i32 0, i32 4
  atomicrmw add ptr %done.at, i64 %taken release
  ret void
}

define private i1 @has_chunks(i64 %range) {
  %next = and i64 %range, 4294967295
  %end = lshr i64 %range, 32
  %any = icmp ult i64 %next, %end
  ret i1 %any
}

; Count a look that was in vain. After many, the thread that is awaited may need this core.
define private i64 @idle(i64 %looks) {
entry:
  %long = icmp sgt i64 %looks, 50000
  br i1 %long, label %sleep, label %done
sleep:
  %held = load ptr, ptr @held_lock
  call i32 @clebschjax_PyThread_acquire_lock_timed(ptr %held, i64 50, i32 0)
  br label %done
done:
  %more = add i64 %looks, 1
  ret i64 %more
}
