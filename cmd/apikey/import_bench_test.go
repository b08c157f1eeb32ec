//go:build linux

package main

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

// BenchmarkImport runs the built command on 20,000 and 200,000 rows, each into a
// new SQLite file. It reports processor time, which other work on the machine
// disturbs less than it does the clock, and the peak of resident memory.
func BenchmarkImport(b *testing.B) {
	command := filepath.Join(b.TempDir(), "apikey")
	if out, err := exec.Command("go", "build", "-o", command, ".").CombinedOutput(); err != nil {
		b.Fatalf("%v\n%s", err, out)
	}
	for name, flags := range map[string][]string{"store": nil, "dry-run-json": {"--dry-run", "--json"}} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				small, _ := measureImport(b, command, 20_000, flags)
				large, peak := measureImport(b, command, 200_000, flags)
				b.ReportMetric(large.Seconds(), "cpu-s")
				b.ReportMetric(large.Seconds()/small.Seconds(), "x-for-10x-rows")
				b.ReportMetric(float64(peak)/1e6, "peak-MB")
			}
		})
	}
}

func measureImport(b *testing.B, command string, rows int, flags []string) (cpu time.Duration, peakBytes int64) {
	check := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	dir := b.TempDir()
	check(os.WriteFile(filepath.Join(dir, "apikey.json"), []byte(`{"importedPrefixes": ["old_"]}`), 0o600))
	file, err := os.Create(filepath.Join(dir, "keys.csv"))
	check(err)
	out := bufio.NewWriter(file)
	_, _ = out.WriteString("userId,name,secret,tier,environment,permissions,createdAt\n")
	for i := range rows {
		_, _ = fmt.Fprintf(out, "user-%d,Key %d,old_%032d,free,live,search:read,2024-03-04T10:00:00Z\n", i/2, i, i)
	}
	check(out.Flush())
	check(file.Close())

	run := exec.Command(command, append([]string{"import", "keys.csv", "--db", "keys.db", "--config", "apikey.json"}, flags...)...)
	run.Dir = dir
	run.Env = []string{} // so that no variable names another database or Redis
	check(run.Run())
	usage := run.ProcessState.SysUsage().(*syscall.Rusage)
	return run.ProcessState.UserTime() + run.ProcessState.SystemTime(), int64(usage.Maxrss) << 10 //nolint:unconvert // It is an int32 on some platforms.
}
