package openaiproxy

import (
	"bytes"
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
