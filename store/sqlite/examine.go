package sqlite

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"runtime"

	"github.com/jmoiron/sqlx"

	"github.com/apikey/apikey/doctor"
)

const (
	// lowSpace is about what the write-ahead log may need at any moment.
	lowSpace = 64 << 20

	// longLog is far more than the log holds while checkpoints get through.
	longLog = 1 << 30
)

// Examine is [Store.Examine] for a database that is not to be created or
// migrated. It only reads.
func Examine(ctx context.Context, path string) ([]doctor.Finding, error) {
	pool, err := openExisting(ctx, path, url.Values{"_pragma": readerPragmas})
	if err != nil {
		return nil, fmt.Errorf("sqlite: examine %s: %w", path, err)
	}
	db := &database{path: path, reports: &readers{pool: pool, statements: make(map[string]*sqlx.Stmt)}}
	findings, err := db.examine(ctx)
	return findings, errors.Join(err, pool.Close())
}

// Examine implements [doctor.Examiner]. It only reads.
func (s *Store) Examine(ctx context.Context) ([]doctor.Finding, error) {
	if s.db.throwaway {
		return nil, nil
	}
	return s.db.examine(ctx)
}

func (db *database) examine(ctx context.Context) ([]doctor.Finding, error) {
	// The file is never opened here: closing it would drop SQLite's locks.
	file, err := os.Stat(db.path)
	gone := errors.Is(err, fs.ErrNotExist)
	if err != nil && !gone {
		return nil, fmt.Errorf("sqlite: examine: %w", err)
	}
	replaced := !gone && db.file != nil && !os.SameFile(file, db.file)
	if gone || replaced {
		return []doctor.Finding{{
			Code:    "sqlite_file_replaced",
			AtRisk:  true,
			Problem: db.path + " was removed or replaced while in use. This process still writes to the old file, and misses what others change.",
			Remedy:  "Restart the application. Stop every process before you restore a backup.",
		}}, nil
	}

	findings := append(examineFile(db.path, file), volumeOf(db.path).examine()...)
	mismatch, err := schema.Examine(ctx, db)
	return append(findings, mismatch...), err
}

func examineFile(path string, file fs.FileInfo) []doctor.Finding {
	var findings []doctor.Finding
	const accessByOthers = 0o006
	if runtime.GOOS != "windows" && file.Mode().Perm()&accessByOthers != 0 {
		findings = append(findings, doctor.Finding{
			Code:    "sqlite_file_mode",
			Problem: "Every user of the machine has access to " + path + ".",
			Remedy:  "Run chmod o-rw on it, and on its -wal and -shm files.",
		})
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target // which is where the log is
	}
	if log, err := os.Stat(path + "-wal"); err == nil && log.Size() > longLog {
		findings = append(findings, doctor.Finding{
			Code:    "sqlite_long_log",
			Problem: "The write-ahead log has passed 1 GiB, which slows every read.",
			Remedy:  "End the process that keeps a read transaction open, such as a database browser.",
		})
	}
	return findings
}

// volume describes the file system under a database. The zero value says that
// nothing is known against it.
type volume struct {
	network    string // the kind, if it is reached over a network
	inMemory   bool
	readOnly   bool // for this process
	nearlyFull bool
}

func (v volume) examine() []doctor.Finding {
	var findings []doctor.Finding
	if v.network != "" {
		findings = append(findings, doctor.Finding{
			Code:    "sqlite_network_file_system",
			AtRisk:  true,
			Problem: "The database is on " + v.network + ". Processes on other machines miss each other's revocations, and can corrupt it.",
			Remedy:  "Move it to a local disk, or use PostgreSQL.",
		})
	}
	if v.readOnly {
		findings = append(findings, doctor.Finding{
			Code:    "sqlite_read_only",
			AtRisk:  true,
			Problem: "This process may not write to the database, so keys cannot be revoked and usage cannot be stored.",
			Remedy:  "Make the file and its folder writable for the application's user.",
		})
	}
	if v.nearlyFull {
		findings = append(findings, doctor.Finding{
			Code:    "sqlite_disk_full",
			AtRisk:  true,
			Problem: "Less than 64 MiB is free beside the database. On a full disk, keys cannot be revoked and usage cannot be stored.",
			Remedy:  "Free some space, or shorten the retention of the request log.",
		})
	}
	if v.inMemory {
		findings = append(findings, doctor.Finding{
			Code:    "sqlite_in_memory",
			Problem: "The database is on a file system in memory, and will not outlast a restart of the machine.",
			Remedy:  "Move it to a disk, unless the data is disposable.",
		})
	}
	return findings
}
