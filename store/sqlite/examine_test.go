package sqlite

import (
	"context"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/store"
)

func openInTempDir(t *testing.T) *Store {
	t.Helper()
	s, err := Open(t.Context(), filepath.Join(t.TempDir(), "keys.db"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func TestExamineTheFile(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("an open file cannot be replaced on Windows")
	}
	s := openInTempDir(t)
	for _, step := range []struct {
		code string
		harm func() error
	}{
		{"sqlite_file_mode", func() error { return os.Chmod(s.db.path, 0o644) }},
		{"sqlite_file_replaced", func() error {
			if err := s.Backup(t.Context(), s.db.path+".copy"); err != nil {
				return err
			}
			return os.Rename(s.db.path+".copy", s.db.path)
		}},
	} {
		for _, want := range []bool{false, true} {
			if want {
				if err := step.harm(); err != nil {
					t.Fatal(err)
				}
			}
			findings, err := s.Examine(t.Context())
			found := slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Code == step.code })
			if err != nil || found != want {
				t.Errorf("got %+v, %v; want %s to be found: %v", findings, err, step.code, want)
			}
		}
	}
}

func TestExamineTheVolume(t *testing.T) {
	for v, want := range map[volume]bool{
		{network: "NFS"}: true, {readOnly: true}: true, {nearlyFull: true}: true, {inMemory: true}: false,
	} {
		if findings := v.examine(); len(findings) != 1 || findings[0].AtRisk != want {
			t.Errorf("%+v gave %+v, want one finding with AtRisk %v", v, findings, want)
		}
	}
}

func TestFeedAndLookUpsPassSlowReports(t *testing.T) {
	s := openInTempDir(t)
	for range reportReaders {
		conn, err := s.db.reports.pool.Conn(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
	}
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	if _, err := s.Changes(ctx, ""); err != nil {
		t.Error(err)
	}
	if _, err := s.Keys(ctx, store.KeyFilter{Hashes: [][]byte{{1}}}); err != nil {
		t.Error(err)
	}
}
