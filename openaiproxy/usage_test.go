package openaiproxy

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"io/fs"
	"math/big"
	"os"
	"path/filepath"
	"testing"
)

func parseUsage(value []byte) usage {
	var s scanner
	s.reset(bytes.NewBuffer(value), false)
	return readUsage(&s)
}

func TestUsageIsSplitIntoItsParts(t *testing.T) {
	for value, want := range map[string]usage{
		`{"prompt_tokens":30,"prompt_tokens_details":{"cached_tokens":20},"completion_tokens":12}`: {10, 20, 12},
		`{"input_tokens":30,"input_tokens_details":{"cached_tokens":99},"output_tokens":12}`:       {0, 30, 12},
		`{"prompt_tokens":30,"completion_tokens":12,"total_tokens":100}`:                           {30, 0, 70},
		`{"prompt_tokens":30,"completion_tokens":12,"total_tokens":1}`:                             {30, 0, 12},
		`{"prompt_tokens":30,"prompt_tokens_details":null,"completion_tokens":-12}`:                {30, 0, 0},
	} {
		if got := parseUsage([]byte(value)); got != want {
			t.Errorf("%s: got %+v, want %+v", value, got, want)
		}
	}
}

// The file has real usage objects, with list prices and the cost that an
// independent calculator gives.
func TestRealUsageHasTheRightPartsToBePriced(t *testing.T) {
	packed, err := os.ReadFile(filepath.Join("..", "..", "shared", "testdata", "llm", "priced.jsonl.gz"))
	if errors.Is(err, fs.ErrNotExist) {
		t.Skip("the real answers are not beside the checkout")
	}
	lines, unpackErr := gzip.NewReader(bytes.NewReader(packed))
	if err := errors.Join(err, unpackErr); err != nil {
		t.Fatal(err)
	}
	rows := 0
	for decoder := json.NewDecoder(lines); decoder.More(); rows++ {
		var row struct {
			PerMillion map[string]*big.Rat
			Usage      json.RawMessage
			Cost       *big.Rat
		}
		if err := decoder.Decode(&row); err != nil {
			t.Fatal(err)
		}
		u := parseUsage(row.Usage)
		cost := new(big.Rat)
		for part, tokens := range map[string]int64{"input": u.input, "cached": u.cached, "output": u.output} {
			cost.Add(cost, new(big.Rat).Mul(row.PerMillion[part], big.NewRat(tokens, 1_000_000)))
		}
		if cost.Cmp(row.Cost) != 0 {
			t.Errorf("%s: %+v costs %s, want %s", row.Usage, u, cost.FloatString(9), row.Cost.FloatString(9))
		}
	}
	if rows != 327 {
		t.Errorf("read %d rows", rows)
	}
}
