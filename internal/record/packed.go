package record

import (
	"net/netip"

	"github.com/apikey/apikey/internal/wire"
)

// Use is a key's lifetime record of use.
type Use struct {
	Requests, Failed, Attempts int64
	Last                       Instant
	LastAddr                   netip.Addr
}

// Packed is a Key that will only be shown, with its Use. It takes a quarter of
// their memory, in one block without pointers. It is never stored.
//
// Of the key's hashes it keeps only whether there is an Origin, and when the
// grace periods end.
type Packed string

// Pack returns the packed form of k, which must not be Sealed.
func Pack(k *Key, use Use) Packed {
	b := make([]byte, 0, 256)
	for _, s := range [...]string{k.ID, k.UserID, k.Name, k.Tier, k.Environment, k.Hint, k.Description,
		string(k.Overrides), string(k.Metadata), string(use.LastAddr.AsSlice())} {
		b = wire.AppendString(b, s)
	}
	b = wire.AppendInts(b, k.Seq, k.Generation, int64(At(k.ExpiresAt)), int64(k.Created), int64(k.Updated), int64(k.Rotated),
		use.Requests, use.Failed, use.Attempts, int64(use.Last))
	for _, list := range [...][]string{k.Permissions, k.Roles, k.AllowedIPs} {
		b = wire.AppendInts(b, int64(len(list)))
		for _, s := range list {
			b = wire.AppendString(b, s)
		}
	}
	for _, mark := range [...]*Mark{k.Suspension, k.Compromise, k.Revocation} {
		if b = appendFlag(b, mark != nil); mark != nil {
			b = wire.AppendString(wire.AppendInts(b, int64(mark.At)), mark.Reason)
		}
	}
	b = appendFlag(b, k.Origin != nil)
	for _, s := range k.Secrets {
		if s.Until != 0 {
			b = wire.AppendInts(b, int64(s.Until))
		}
	}
	return Packed(b)
}

func appendFlag(b []byte, set bool) []byte {
	if set {
		return wire.AppendInts(b, 1)
	}
	return wire.AppendInts(b, 0)
}

// Unpack returns what was packed. Its strings share the memory of p.
func (p Packed) Unpack() (k Key, use Use) {
	in := wire.NewReader([]byte(p))
	text := func() string {
		n := len(in.Bytes())
		end := len(p) - len(in.Rest())
		return string(p[end-n : end])
	}
	list := func() []string {
		items := make([]string, in.Len())
		for i := range items {
			items[i] = text()
		}
		return items
	}
	mark := func() *Mark {
		if in.Int() == 0 {
			return nil
		}
		return &Mark{At: Instant(in.Int()), Reason: text()}
	}

	k.ID, k.UserID, k.Name, k.Tier, k.Environment, k.Hint, k.Description = text(), text(), text(), text(), text(), text(), text()
	k.Overrides, k.Metadata = in.Bytes(), in.Bytes()
	use.LastAddr, _ = netip.AddrFromSlice(in.Bytes()) // no bytes give the zero Addr
	k.Seq, k.Generation, k.ExpiresAt = in.Int(), in.Int(), Instant(in.Int()).Time()
	k.Created, k.Updated, k.Rotated = Instant(in.Int()), Instant(in.Int()), Instant(in.Int())
	use.Requests, use.Failed, use.Attempts, use.Last = in.Int(), in.Int(), in.Int(), Instant(in.Int())
	k.Permissions, k.Roles, k.AllowedIPs = list(), list(), list()
	k.Suspension, k.Compromise, k.Revocation = mark(), mark(), mark()
	if in.Int() != 0 {
		k.Origin = []byte{}
	}
	for len(in.Rest()) > 0 {
		k.Secrets = append(k.Secrets, Secret{Until: Instant(in.Int())})
	}
	return k, use
}
