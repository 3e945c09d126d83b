
; memmove and memset, eight bytes at a time where they can.

define internal void @memory.move.i32(ptr %to, ptr %from, i32 %count) {
start:
  %size = zext i32 %count to i64
  %to_address = ptrtoint ptr %to to i64
  %from_address = ptrtoint ptr %from to i64
  %ahead = sub i64 %to_address, %from_address
  %overlaps = icmp ult i64 %ahead, %size
  %whole = and i32 %count, -8
  %in_place = icmp eq i64 %ahead, 0
  br i1 %in_place, label %done, label %apart
apart:
  br i1 %overlaps, label %backward, label %words
words:
  %w = phi i32 [0, %apart], [%next_w, %word]
  %words_done = icmp eq i32 %w, %whole
  br i1 %words_done, label %bytes, label %word
word:
  %word_from = getelementptr i8, ptr %from, i32 %w
  %word_to = getelementptr i8, ptr %to, i32 %w
  %word_value = load i64, ptr %word_from, align 1
  store i64 %word_value, ptr %word_to, align 1
  %next_w = add i32 %w, 8
  br label %words
bytes:
  %b = phi i32 [%whole, %words], [%next_b, %byte]
  %bytes_done = icmp eq i32 %b, %count
  br i1 %bytes_done, label %done, label %byte
byte:
  %byte_from = getelementptr i8, ptr %from, i32 %b
  %byte_to = getelementptr i8, ptr %to, i32 %b
  %byte_value = load i8, ptr %byte_from
  store i8 %byte_value, ptr %byte_to
  %next_b = add i32 %b, 1
  br label %bytes
backward:
  %left = phi i32 [%count, %apart], [%last, %backward]
  %last = sub i32 %left, 1
  %last_from = getelementptr i8, ptr %from, i32 %last
  %last_to = getelementptr i8, ptr %to, i32 %last
  %last_value = load i8, ptr %last_from
  store i8 %last_value, ptr %last_to
  %backward_done = icmp eq i32 %last, 0
  br i1 %backward_done, label %done, label %backward
done:
  ret void
}

define internal void @memory.fill.i32(ptr %to, i8 %value, i32 %count) {
start:
  %whole = and i32 %count, -8
  %wide = zext i8 %value to i64
  %pattern = mul i64 %wide, u0x0101010101010101
  br label %words
words:
  %w = phi i32 [0, %start], [%next_w, %word]
  %words_done = icmp eq i32 %w, %whole
  br i1 %words_done, label %bytes, label %word
word:
  %word_to = getelementptr i8, ptr %to, i32 %w
  store i64 %pattern, ptr %word_to, align 1
  %next_w = add i32 %w, 8
  br label %words
bytes:
  %b = phi i32 [%whole, %words], [%next_b, %byte]
  %bytes_done = icmp eq i32 %b, %count
  br i1 %bytes_done, label %done, label %byte
byte:
  %byte_to = getelementptr i8, ptr %to, i32 %b
  store i8 %value, ptr %byte_to
  %next_b = add i32 %b, 1
  br label %bytes
done:
  ret void
}

define internal void @memory.move.i64(ptr %to, ptr %from, i64 %size) {
  %count = trunc i64 %size to i32
  tail call void @memory.move.i32(ptr %to, ptr %from, i32 %count)
  ret void
}

define internal void @memory.fill.i64(ptr %to, i8 %value, i64 %size) {
  %count = trunc i64 %size to i32
  tail call void @memory.fill.i32(ptr %to, i8 %value, i32 %count)
  ret void
}
