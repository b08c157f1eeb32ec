package main

import (
	"fmt"
	"runtime"
	"slices"
	"time"
)

// round is one timed run of one contender.
type round struct {
	admitted int64
	unseen   int64   // requests that may have been admitted after the client stopped counting
	rate     float64 // admitted requests a second
	allocs   float64 // for each
	p50, p99 time.Duration
}

// result is all the rounds of a contender.
type result struct {
	contender
	rounds      []round
	least, most int64 // requests admitted so far
}

func (r *result) warm(bearers []string) error {
	if r.bearers != nil {
		bearers = r.bearers
	}
	if err := useEach(r.handler, bearers); err != nil || r.settle == nil {
		return err
	}
	return r.settle()
}

func (r *result) add(run func(contender) (round, error)) error {
	runtime.GC()
	done, err := run(r.contender)
	r.rounds = append(r.rounds, done)
	r.least += done.admitted
	r.most += done.admitted + done.unseen
	if err != nil || r.verify == nil {
		return err
	}
	return r.verify(r.least, r.most)
}

func (r *result) sorted(figure func(round) float64) []float64 {
	values := make([]float64, len(r.rounds))
	for i, round := range r.rounds {
		values[i] = figure(round)
	}
	slices.Sort(values)
	return values
}

func (r *result) median(figure func(round) float64) float64 { return r.sorted(figure)[len(r.rounds)/2] }

func rate(r round) float64 { return r.rate }

func report(title string, results []result) {
	fmt.Printf("\n%s\n", title)
	var fastest float64
	for i := range results {
		r := &results[i]
		rates := r.sorted(rate)
		fmt.Printf("  %-21s %9.1fk/s  (%.1f to %.1f)", r.name, r.median(rate)/1000, rates[0]/1000, rates[len(rates)-1]/1000)
		if r.rounds[0].p50 == 0 {
			fmt.Printf("  %.1f allocs\n", r.median(func(r round) float64 { return r.allocs }))
		} else {
			fmt.Printf("  p50 %.2f ms  p99 %.2f ms\n",
				r.median(func(r round) float64 { return r.p50.Seconds() * 1000 }), r.median(func(r round) float64 { return r.p99.Seconds() * 1000 }))
		}
		if r.peer {
			fastest = max(fastest, r.median(rate))
		}
	}
	for i := range results {
		r := &results[i]
		if other := slices.IndexFunc(results, func(other result) bool { return other.name == r.versus }); other >= 0 {
			fmt.Printf("  %s is %.2f× %s\n", r.name, r.median(rate)/results[other].median(rate), r.versus)
		}
	}
	if fastest > 0 {
		fmt.Printf("  apikey is %.2f× the fastest peer\n", results[0].median(rate)/fastest)
	}
}
