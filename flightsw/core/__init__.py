"""The flight computer itself: arena, bus, tasks, load, boot and executive."""
