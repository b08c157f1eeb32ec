package secret

import (
	"crypto/hmac"
	"crypto/sha256"
	"crypto/sha512"
)

// Digest is the SHA-256 of a whole secret. It identifies the secret in memory,
// however the store's copy is hashed.
type Digest [sha256.Size]byte

// Sum returns the digest of s, which must be at most MaxLen bytes long.
func Sum(s string) Digest {
	var buf [MaxLen]byte // keeps the conversion off the heap
	return sha256.Sum256(buf[:copy(buf[:], s)])
}

// Algorithm is the first byte of a stored hash, and says how the rest was made.
type Algorithm byte

// The values are stored, and must not change.
const (
	SHA256 Algorithm = 1
	SHA512 Algorithm = 2

	// HMAC is keyed by a pepper and taken over the Digest, so that a key
	// imported by its SHA-256 is peppered like any other.
	HMAC Algorithm = 3
)

// Hasher tells which secrets a service accepts, and makes the hashes that are stored.
type Hasher struct {
	Algorithm Algorithm
	Peppers   [][]byte // HMAC makes new hashes with the first

	// ImportedPrefixes lists how secrets that were issued elsewhere begin.
	ImportedPrefixes []string
}

// WellFormed reports whether a key could have this secret.
func (h Hasher) WellFormed(s string) bool { return Valid(s) || Importable(s, h.ImportedPrefixes) }

// Hash returns the hash to store for a new secret.
func (h Hasher) Hash(s string) []byte {
	if h.Algorithm == SHA512 {
		return hashSHA512(s)
	}
	return h.HashDigest(Sum(s))
}

// HashDigest returns the hash to store for a secret known only by its digest.
func (h Hasher) HashDigest(d Digest) []byte {
	if h.Algorithm == HMAC {
		return hashHMAC(h.Peppers[0], d)
	}
	return hashSHA256(d)
}

// Candidates returns every hash under which s may have been stored, whatever
// the algorithm was at the time. They include the hashes of its [Token].
func (h Hasher) Candidates(s string) [][]byte {
	hashes := append(h.DigestCandidates(Sum(s)), hashSHA512(s))
	if token := Token(s); token != s {
		hashes = append(hashes, h.DigestCandidates(Sum(token))...)
	}
	return hashes
}

// DigestCandidates returns every hash that HashDigest may have made of d.
func (h Hasher) DigestCandidates(d Digest) [][]byte {
	hashes := append(make([][]byte, 0, 2+len(h.Peppers)), hashSHA256(d))
	for _, pepper := range h.Peppers {
		hashes = append(hashes, hashHMAC(pepper, d))
	}
	return hashes
}

func hashSHA256(d Digest) []byte { return append([]byte{byte(SHA256)}, d[:]...) }

func hashSHA512(s string) []byte {
	sum := sha512.Sum512([]byte(s))
	return append([]byte{byte(SHA512)}, sum[:]...)
}

func hashHMAC(pepper []byte, d Digest) []byte {
	mac := hmac.New(sha256.New, pepper)
	mac.Write(d[:])
	return mac.Sum([]byte{byte(HMAC)})
}
