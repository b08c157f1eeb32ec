package seal

import (
	"bytes"
	"encoding/hex"
	"errors"
	"testing"
)

var ring = Ring{Primary: "2030", Keys: map[string][]byte{"2030": bytes.Repeat([]byte{7}, KeyLen)}}

// Envelopes outlive the program that wrote them. This one was made without Go.
func TestStoredFormat(t *testing.T) {
	sealed, err := hex.DecodeString("0208323033300a6b65792031000102030405060708090a0b0c0d0e0f1011121314151617ed91e36416f8487ce7b050f7bcbd98fd29174c78667144")
	if err != nil {
		t.Fatal(err)
	}
	if got, err := ring.Open("key 1", sealed); err != nil || string(got) != "private" {
		t.Errorf("got %q and %v, want the content", got, err)
	}
}

func TestEqualContentSealsDifferently(t *testing.T) {
	const tagLen, content = 16, "the same again"
	a, b := ring.Seal("key 1", []byte(content)), ring.Seal("key 1", []byte(content))
	if ciphertext := a[len(a)-tagLen-len(content) : len(a)-tagLen]; bytes.Contains(b, ciphertext) {
		t.Errorf("%x and %x share a key stream", a, b)
	}
}

func TestAlteredEnvelopesDoNotOpen(t *testing.T) {
	sealed := ring.Seal("key 1", []byte("private"))
	refuses := func(label string, altered []byte) {
		t.Helper()
		if got, err := ring.Open(label, altered); !errors.Is(err, ErrDecrypt) {
			t.Errorf("%x gave %q and %v, want ErrDecrypt", altered, got, err)
		}
	}
	refuses("key 2", sealed)
	refuses("key 2", bytes.Replace(sealed, []byte("key 1"), []byte("key 2"), 1))
	for i := range sealed {
		refuses("key 1", sealed[:max(i, 1)])
		for bit := range 8 {
			altered := bytes.Clone(sealed)
			altered[i] ^= 1 << bit
			refuses("key 1", altered)
		}
	}
}
