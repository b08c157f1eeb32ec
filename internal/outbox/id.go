package outbox

import (
	"crypto/sha256"
	"encoding/hex"

	"github.com/apikey/apikey/internal/wire"
)

// ID returns the ID of the occurrence's records. Nodes of different versions
// must agree on it.
func (o Occurrence) ID() string {
	b := wire.AppendString(wire.AppendString(wire.AppendString(nil, o.Kind), o.Subject), o.Name)
	sum := sha256.Sum256(wire.AppendInts(b, o.Period, o.Level))
	return "evt_" + hex.EncodeToString(sum[:16])
}
