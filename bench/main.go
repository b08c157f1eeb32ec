// Bench compares apikey.Middleware with bare rate limiters, and measures how it
// scales. It starts its own PostgreSQL and Redis on loopback.
//
//	go run . [flags] [everyday] [paid] [quiet] [speed] [mixed] [metered] [priced] [durable] [postgres] [http] [tokens] [proxy] [scale] [heap] [memory]
//
// Without names it runs everyday, quiet, speed, mixed, metered and http. For a
// short run, try:
//
//	go run . -rounds 1 -time 1s -many 1000 -everyday-keys 4000 -everyday-time 8s
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"maps"
	"os"
	"runtime"
	"runtime/pprof"
	"slices"
	"time"
)

var (
	rounds  = flag.Int("rounds", 3, "rounds for each contender")
	span    = flag.Duration("time", 6*time.Second, "length of a round")
	only    = flag.String("only", "", "run only the loads whose title holds this")
	profile = flag.String("cpuprofile", "", "run apikey alone, and write a CPU profile to this file")
	stored  = flag.Int("keys", 100_000, "scale: the smaller number of stored keys; memory: half of the keys")
	soak    = flag.Duration("soak", 10*time.Minute, "memory: length of the run with changing keys")

	manyKeys     = flag.Int("many", 10_000, "the keys, or accounts, of a load at full speed that has many")
	everydayKeys = flag.Int("everyday-keys", 20_000, "everyday: keys")
	pacedRate    = flag.Int("everyday-rate", 2000, "everyday: requests a second")
	pacedSpan    = flag.Duration("everyday-time", 20*time.Second, "everyday: length of a round")
	checkpoint   = flag.Bool("checkpoint", false, "everyday: start each round with a checkpoint, after which PostgreSQL logs whole pages")
)

func main() {
	log.SetFlags(0)
	flag.Parse()
	if flag.Arg(0) == asPeer {
		if err := servePeer(flag.Arg(1), flag.Arg(2)); err != nil {
			log.Fatal(err)
		}
		return
	}
	names := flag.Args()
	if len(names) == 0 {
		names = []string{"everyday", "quiet", "speed", "mixed", "metered", "http"}
	}
	if err := run(names); err != nil {
		log.Fatal(err)
	}
}

func run(names []string) error {
	suites := map[string]func(*lab) error{
		"everyday": everyday, "quiet": quiet, "speed": speed, "mixed": mixed, "metered": metered,
		"paid": paid, "priced": priced, "durable": durable, "postgres": postgresAlone,
		"http": overHTTP, "tokens": tokens, "proxy": proxied, "scale": scale, "heap": keyHeap, "memory": soakHeap,
	}
	for _, name := range names {
		if suites[name] == nil {
			return fmt.Errorf("%q is not one of %v", name, slices.Sorted(maps.Keys(suites)))
		}
	}
	fmt.Printf("%s, %d cores, %d rounds of %v\n", runtime.Version(), runtime.GOMAXPROCS(0), *rounds, *span)
	for _, name := range names {
		l, err := newLab()
		if err == nil {
			err = suites[name](l)
		}
		if err := errors.Join(err, l.close()); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// profiled runs fn, under the CPU profiler if that was asked for.
func profiled(fn func() error) error {
	if *profile == "" {
		return fn()
	}
	file, err := os.Create(*profile)
	if err != nil {
		return err
	}
	if err = pprof.StartCPUProfile(file); err == nil {
		err = fn()
		pprof.StopCPUProfile()
	}
	return errors.Join(err, file.Close())
}
