package sqlite

import "syscall"

// The numbers of file systems, from linux/magic.h.
const (
	tmpfs = 0x01021994
	ramfs = 0x858458f6
)

var networkFileSystems = map[uint32]string{
	0x6969:     "NFS",
	0x517b:     "SMB",
	0xff534d42: "SMB",
	0xfe534d42: "SMB",
	0x00c36400: "CephFS",
}

func volumeOf(path string) volume {
	var stat syscall.Statfs_t
	if syscall.Statfs(path, &stat) != nil {
		return volume{}
	}
	const writable = 2 // W_OK
	kind := uint32(stat.Type)
	hasSize := stat.Blocks > 0
	return volume{
		network:    networkFileSystems[kind],
		inMemory:   kind == tmpfs || kind == ramfs,
		readOnly:   syscall.Access(path, writable) != nil,
		nearlyFull: hasSize && stat.Bavail*uint64(stat.Bsize) < lowSpace,
	}
}
