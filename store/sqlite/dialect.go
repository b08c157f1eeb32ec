package sqlite

import (
	"encoding/hex"
	"encoding/json"
	"fmt"

	"github.com/apikey/apikey/internal/sqlstore"
)

// A list travels as one JSON parameter. It can then be of any length, and the
// query's text stays the same, so that it is compiled once.
var dialect = &sqlstore.Dialect{
	Name:     "sqlite",
	Now:      "CAST(unixepoch('subsec') * 1000000 AS INTEGER)",
	Position: "instr",
	HintEnd:  "substr(data, instr(data, X'222C22') - 4, 4)",
	NoIndex:  "+",
	AnyText: func(values []string) (string, any) {
		return "IN (SELECT value FROM json_each(?))", jsonList(values)
	},
	AnyBlob: func(values [][]byte) (string, any) {
		encoded := make([]string, len(values))
		for i, value := range values {
			encoded[i] = hex.EncodeToString(value)
		}
		return "IN (SELECT unhex(value) FROM json_each(?))", jsonList(encoded)
	},
	DeleteSelected:     "DELETE FROM %[1]s WHERE rowid IN (SELECT rowid FROM %[1]s %[2]s)",
	StaleChanges:       fmt.Sprintf("seq <= (SELECT max(seq) FROM apikey_changes) - %d", sqlstore.MaxChanges),
	ChangeOrder:        "seq",
	CountVersionTables: "SELECT count(*) FROM sqlite_schema WHERE name = 'apikey_migrations'",
}

func jsonList(values []string) string {
	list, _ := json.Marshal(values) // Strings always encode.
	return string(list)
}
