// Package config reads the file that tells the command how an application has
// set up its Service.
package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/amount"
)

// File is the settings. A field that is absent stays zero or nil, which tells
// a default that nobody chose from one that was spelt out.
type File struct {
	Database Source `json:"database"`
	Redis    Redis  `json:"redis"`
	Token    Source `json:"token"`

	Prefix           string                         `json:"prefix"`
	TokenBytes       int                            `json:"tokenBytes"`
	Hash             apikey.Hash                    `json:"hash"`
	Peppers          []Source                       `json:"peppers"`
	ImportedPrefixes []string                       `json:"importedPrefixes"`
	Tiers            []Tier                         `json:"tiers"`
	Roles            map[string][]apikey.Permission `json:"roles"`
	MaxKeysPerUser   int                            `json:"maxKeysPerUser"`
	TokenKeys        []Source                       `json:"tokenKeys"`
	Keyring          *Keyring                       `json:"keyring"`
	Disable          Disable                        `json:"disable"`

	Proxy *Proxy `json:"proxy"`

	path   string
	data   []byte // for finding the line of a mistake
	dir    string // that relative paths start from
	getenv func(string) string
}

// Tier is an [apikey.Tier] whose allowances may say "unlimited".
type Tier struct {
	apikey.Tier
	Meters amount.Allowances `json:"meters"`
}

// tiers returns nil if the setting is absent, and otherwise never.
func (f *File) tiers() []apikey.Tier {
	if f.Tiers == nil {
		return nil
	}
	tiers := make([]apikey.Tier, len(f.Tiers))
	for i, t := range f.Tiers {
		tiers[i] = t.Tier
		tiers[i].Meters = t.Meters.Convert()
	}
	return tiers
}

// TiersOrDefault returns the tiers that the Service will have.
func (f *File) TiersOrDefault() []apikey.Tier {
	if len(f.Tiers) == 0 {
		return apikey.DefaultTiers()
	}
	return f.tiers()
}

// Redis says how to reach the application's cache.
type Redis struct {
	URL    Source `json:"url"`
	Mode   string `json:"mode"` // "standalone" (default), "cluster" or "sentinel"
	Prefix string `json:"prefix"`
}

// Keyring is an [apikey.Keyring] whose keys are kept elsewhere.
type Keyring struct {
	Primary *string           `json:"primary"`
	Keys    map[string]Source `json:"keys"`
}

// Disable has those of [apikey.Switches] that bear on the command.
type Disable struct {
	Rotation    bool `json:"rotation"`
	AllowLists  bool `json:"allowLists"`
	Maintenance bool `json:"maintenance"`
}

// Error reports settings that cannot be used.
type Error struct{ Err error }

func (e *Error) Error() string { return e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

// Errorf returns an [*Error].
func Errorf(format string, args ...any) error { return &Error{fmt.Errorf(format, args...)} }

// Load reads the file at path. The empty path gives no settings.
func Load(path string, getenv func(string) string) (*File, error) {
	f := &File{path: path, dir: filepath.Dir(path), getenv: getenv}
	if path == "" {
		return f, nil
	}
	data, err := readFile(path)
	if err == nil {
		data, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	}
	if err != nil {
		return nil, Errorf("read the configuration: %w", err)
	}
	if err := checkSize(data); err != nil {
		return nil, Errorf("%s: %w", path, err)
	}
	f.data = data
	data, err = f.readMoney()
	if err != nil {
		return nil, err
	}
	decoder := strictDecoder(data)
	if err := decoder.Decode(f); err != nil {
		return nil, Errorf("%s: line %d: %s", path, lineOfFault(data, err), explain(err))
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return nil, Errorf("%s: there is more after the closing brace", path)
	}
	if err := f.checkRepeats(); err != nil {
		return nil, err
	}
	return f, nil
}

func strictDecoder(data []byte) *json.Decoder {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	return decoder
}

// explain words a decoder's error for someone who has the file open.
func explain(err error) string {
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		field := strings.NewReplacer(".Tier.", ".", ".Route.", ".").Replace(e.Field) // without embedded types' names
		return strings.TrimSpace(field + " must be " + KindOf(e.Type))
	}
	if errors.Is(err, amount.ErrSyntax) {
		return "each amount in tiers.meters " + err.Error()
	}
	// The decoder has no type for this error.
	if name, ok := strings.CutPrefix(err.Error(), "json: unknown field "); ok {
		return name + " is not a setting here; \"apikey help config\" lists them"
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return "the file ends before its closing brace"
	}
	return err.Error()
}

// KindOf says what JSON a type is decoded from.
func KindOf(t reflect.Type) string {
	switch t.Kind() {
	case reflect.String:
		return "a string"
	case reflect.Bool:
		return "true or false"
	case reflect.Slice:
		return "an array"
	case reflect.Map, reflect.Struct:
		return "an object"
	case reflect.Float64:
		return "a number"
	default:
		return "a whole number"
	}
}

// Service returns the part of a Config that the file describes.
func (f *File) Service() (apikey.Config, error) {
	cfg := apikey.Config{
		Prefix: f.Prefix, TokenBytes: f.TokenBytes, Hash: f.Hash, ImportedPrefixes: f.ImportedPrefixes,
		Tiers: f.tiers(), Roles: f.Roles, MaxKeysPerUser: f.MaxKeysPerUser,
		Disable: apikey.Switches{Rotation: f.Disable.Rotation, AllowLists: f.Disable.AllowLists, Maintenance: f.Disable.Maintenance},
	}
	if len(f.Peppers) > 0 && f.Hash == "" {
		return cfg, f.Mistake("peppers", fmt.Sprintf("the configuration has peppers, so it must name the hash, such as %q", apikey.HashHMAC))
	}
	room := maxSecretBytes
	for i, source := range f.Peppers {
		pepper, err := f.bytesWithin(&room, source)
		if err != nil {
			return cfg, f.Mistake(fmt.Sprintf("peppers[%d]", i), err.Error())
		}
		cfg.Peppers = append(cfg.Peppers, pepper)
	}
	for i, source := range f.TokenKeys {
		key, err := f.bytesWithin(&room, source)
		if err != nil {
			return cfg, f.Mistake(fmt.Sprintf("tokenKeys[%d]", i), err.Error())
		}
		cfg.Security.TokenKeys = append(cfg.Security.TokenKeys, key)
	}
	if f.Keyring == nil {
		return cfg, nil
	}
	if f.Keyring.Primary == nil {
		return cfg, Errorf(`keyring.primary is required: the ID of the key that encrypts, or "" to write unencrypted`)
	}
	cfg.Security.Keyring = apikey.Keyring{Primary: *f.Keyring.Primary, Keys: map[string][]byte{}}
	for _, id := range slices.Sorted(maps.Keys(f.Keyring.Keys)) {
		key, err := f.bytesWithin(&room, f.Keyring.Keys[id])
		if err != nil {
			return cfg, f.Mistake(fmt.Sprintf("keyring.keys[%q]", id), err.Error())
		}
		cfg.Security.Keyring.Keys[id] = key
	}
	return cfg, nil
}
