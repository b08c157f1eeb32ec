package config

import (
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"

	"github.com/apikey/apikey/internal/amount"
	"github.com/apikey/apikey/internal/price"
)

// People write money as "2.50", and the library's JSON has it in millionths. This file
// rewrites the one as the other, so that the library's own types can read the result.

var (
	pricePath     = regexp.MustCompile(`^(?i:tiers\.\d+\.rates\..+\.amount)$`)
	currencyPath  = regexp.MustCompile(`^(?i:tiers\.\d+\.rates\..+\.currency)$`)
	ofMeterPath   = regexp.MustCompile(`^(?i:tiers\.\d+\.(?:meters|limits\.named))\.([A-Z]{3})\.\w+$`)
	pricePathOnly = regexp.MustCompile(`\.(?i:amount)$`)
)

// readMoney returns the file with its money in millionths, and its lines as they were.
//
// A number is in millionths already, as json.Marshal writes a tier. The command compares
// it with the application's. A proxy has no application that would show a mistaken
// scale, so its file must spell money out.
func (f *File) readMoney() ([]byte, error) {
	currencies := map[json.Token]bool{}
	var hasProxy bool
	for at := range places(f.data) {
		hasProxy = hasProxy || at.path == "proxy"
		if currencyPath.MatchString(at.path) {
			currencies[at.token] = true
		}
	}
	isMoney := func(path string) bool {
		ofMeter := ofMeterPath.FindStringSubmatch(path)
		return pricePath.MatchString(path) || (ofMeter != nil && currencies[ofMeter[1]])
	}
	data, wrong := inMillionths(f.data, isMoney, !hasProxy)
	if wrong != nil {
		return nil, Errorf("%s: line %d: %s %w", f.path, lineAt(f.data, wrong.end), wrong.path, price.ErrSyntax)
	}
	return data, nil
}

// RatesInMillionths returns the JSON of rates by meter with its prices in millionths.
func RatesInMillionths(text string) (string, error) {
	data, wrong := inMillionths([]byte(text), pricePathOnly.MatchString, false)
	if wrong != nil {
		return "", fmt.Errorf("%s %w", wrong.path, price.ErrSyntax)
	}
	return string(data), nil
}

// inMillionths replaces each amount of money that is a string with a number. If one is
// not valid, it returns its place.
func inMillionths(data []byte, isMoney func(path string) bool, allowNumbers bool) (rewritten []byte, wrong *place) {
	var copied int64
	for at := range places(data) {
		if at.token == amount.Word || !isMoney(at.path) {
			continue
		}
		switch token := at.token.(type) {
		case json.Number:
			if n, err := token.Int64(); err != nil || (n != 0 && !allowNumbers) {
				return nil, &at
			}
		case string:
			n, err := price.Parse(token)
			if err != nil {
				return nil, &at
			}
			start := bytes.LastIndexByte(data[:at.end-1], '"')
			rewritten = strconv.AppendInt(append(rewritten, data[copied:start]...), n, 10)
			copied = at.end
		}
	}
	return append(rewritten, data[copied:]...), nil
}
