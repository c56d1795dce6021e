"""Every path that runs on the CPU only. Each is tested equal to a portable one."""
