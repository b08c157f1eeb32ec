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

// Pack returns the packed form of k, which must not be Sealed. It and Unpack
// list the fields in the same order.
func Pack(k *Key, use Use) Packed {
	b := make([]byte, 0, 256)
	for _, s := range [...]string{k.ID, k.UserID, k.Name, k.Tier, k.Environment, k.Hint, k.Description} {
		b = wire.AppendString(b, s)
	}
	b = wire.AppendString(b, string(k.Overrides))
	b = wire.AppendString(b, string(k.Caps))
	b = wire.AppendString(b, string(k.Metadata))
	b = wire.AppendInts(b, k.Seq, k.Generation)
	b = wire.AppendInts(b, int64(At(k.ExpiresAt)), int64(k.Created), int64(k.Updated), int64(k.Rotated))

	b = wire.AppendInts(b, use.Requests, use.Failed, use.Attempts, int64(use.Last))
	b = wire.AppendString(b, string(use.LastAddr.AsSlice()))

	for _, list := range [...][]string{k.Permissions, k.Roles, k.AllowedIPs} {
		b = wire.AppendInts(b, int64(len(list)))
		for _, s := range list {
			b = wire.AppendString(b, s)
		}
	}
	for _, mark := range [...]*Mark{k.Suspension, k.Compromise, k.Revocation} {
		b = appendFlag(b, mark != nil)
		if mark != nil {
			b = wire.AppendInts(b, int64(mark.At))
			b = wire.AppendString(b, mark.Reason)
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
	// Cutting each string out of p saves an allocation for it.
	text := func() string {
		length := len(in.Bytes())
		end := len(p) - len(in.Rest())
		return string(p[end-length : end])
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

	k.ID = text()
	k.UserID = text()
	k.Name = text()
	k.Tier = text()
	k.Environment = text()
	k.Hint = text()
	k.Description = text()
	k.Overrides = in.Bytes()
	k.Caps = in.Bytes()
	k.Metadata = in.Bytes()
	k.Seq = in.Int()
	k.Generation = in.Int()
	k.ExpiresAt = Instant(in.Int()).Time()
	k.Created = Instant(in.Int())
	k.Updated = Instant(in.Int())
	k.Rotated = Instant(in.Int())

	use.Requests = in.Int()
	use.Failed = in.Int()
	use.Attempts = in.Int()
	use.Last = Instant(in.Int())
	use.LastAddr, _ = netip.AddrFromSlice(in.Bytes()) // no bytes give the zero Addr

	k.Permissions = list()
	k.Roles = list()
	k.AllowedIPs = list()
	k.Suspension = mark()
	k.Compromise = mark()
	k.Revocation = mark()
	if imported := in.Int() != 0; imported {
		k.Origin = []byte{}
	}
	for len(in.Rest()) > 0 {
		k.Secrets = append(k.Secrets, Secret{Until: Instant(in.Int())})
	}
	return k, use
}
