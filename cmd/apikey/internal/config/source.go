package config

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
)

// Source says where a secret is. In JSON it is an object, or a string that
// stands for its Value. No error repeats what a Source holds.
type Source struct {
	Value string `json:"value"`
	Env   string `json:"env"`
	File  string `json:"file"`

	// Encoding says how a pepper or an encryption key is written. It has no
	// default, because a wrong guess at a pepper would issue keys that never work.
	Encoding string `json:"encoding"`
}

// UnmarshalJSON implements [json.Unmarshaler].
func (s *Source) UnmarshalJSON(data []byte) error {
	if bytes.HasPrefix(data, []byte(`"`)) {
		return json.Unmarshal(data, &s.Value)
	}
	type plain Source
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	return decoder.Decode((*plain)(s))
}

// Path returns the location of a file that the configuration names.
func (f *File) Path(name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(f.dir, name)
}

func (f *File) read(s Source) (string, error) {
	switch {
	case s.Value != "" && s.Env == "" && s.File == "":
		return s.Value, nil
	case s.Env != "" && s.Value == "" && s.File == "":
		if value := f.getenv(s.Env); value != "" {
			return value, nil
		}
		return "", fmt.Errorf("the environment variable %s is not set", s.Env)
	case s.File != "" && s.Value == "" && s.Env == "":
		data, err := readFile(f.Path(s.File))
		return string(data), err
	}
	return "", errors.New(`give exactly one of "env", "file" and "value"`)
}

func (f *File) bytes(s Source) ([]byte, error) {
	content, err := f.read(s)
	if err != nil {
		return nil, err
	}
	var decoded []byte
	switch text := strings.TrimSpace(content); s.Encoding {
	case "raw":
		return []byte(content), nil
	case "text":
		return []byte(text), nil
	case "hex":
		decoded, err = hex.DecodeString(text)
	case "base64":
		decoded, err = base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/", "=", "").Replace(text))
	default:
		return nil, errors.New(`"encoding" must be "base64", "hex", "text" or "raw"`)
	}
	if err != nil {
		return nil, fmt.Errorf("it is not %s", s.Encoding)
	}
	return decoded, nil
}

// Text returns a setting from the first place that has it: the environment
// variable, the file named by that variable with _FILE, or the configuration.
// Own reports the last of these. A setting that is nowhere is empty.
func (f *File) Text(variable, setting string, s Source) (text string, own bool, err error) {
	value, path := f.getenv(variable), f.getenv(variable+"_FILE")
	switch {
	case value != "" && path != "":
		return "", false, Errorf("set %s or %[1]s_FILE, not both", variable)
	case value != "":
		setting = variable
	case path != "":
		var data []byte
		data, err = readFile(path)
		value, setting = string(data), variable+"_FILE"
	case s == Source{}:
		return "", false, nil
	case s.Encoding != "":
		err = errors.New(`only peppers and keys take an "encoding"`)
	default:
		value, err = f.read(s)
		own = true
	}
	if text = strings.TrimSpace(value); text == "" && err == nil {
		err = errors.New("it is empty")
	}
	if err != nil {
		return "", false, Errorf("%s: %w", setting, err)
	}
	return text, own, nil
}
