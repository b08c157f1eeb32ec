package wire

import (
	"bytes"
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"strings"
)

// Unknown is the members of a stored JSON object that this release has no field for. A
// node writes them back, so that it erases nothing that a later release has added. That
// covers only the outermost object, so a new field goes there, or the format gets a new version.
type Unknown map[string]json.RawMessage

// DecodeJSON is json.Unmarshal for a struct. It returns the members that were left over.
func DecodeJSON[T any](data []byte, record *T) (Unknown, error) {
	strict := json.NewDecoder(bytes.NewReader(data))
	strict.DisallowUnknownFields()
	if strict.Decode(record) == nil && strict.InputOffset() == int64(len(data)) {
		return nil, nil // as for nearly every record, which is thus read only once
	}
	var members Unknown
	if err := json.Unmarshal(data, record); err != nil {
		return nil, err
	}
	if err := json.Unmarshal(data, &members); err != nil {
		return nil, err
	}
	for _, field := range reflect.VisibleFields(reflect.TypeFor[T]()) {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		delete(members, name)
	}
	return members, nil
}

// AddTo returns an encoded object, which is not empty, with the members at its end.
func (u Unknown) AddTo(object []byte) []byte {
	for _, name := range slices.Sorted(maps.Keys(u)) {
		quoted, _ := json.Marshal(name) // A string always encodes.
		object = slices.Concat(object[:len(object)-1], []byte(","), quoted, []byte(":"), u[name], []byte("}"))
	}
	return object
}
