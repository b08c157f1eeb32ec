package secretscan_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"strings"
)

const (
	headerIdentifier = "Github-Public-Key-Identifier"
	headerSignature  = "Github-Public-Key-Signature"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// signer plays GitHub's part.
type signer struct {
	identifier string
	key        *ecdsa.PrivateKey
}

func newSigner(identifier string) signer {
	return signer{identifier, must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
}

func (s signer) pem() string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(s.key.Public()))}))
}

func (s signer) request(body string) *http.Request {
	digest := sha256.Sum256([]byte(body))
	r := httptest.NewRequest(http.MethodPost, "/leaks", strings.NewReader(body))
	r.Header.Set(headerIdentifier, s.identifier)
	r.Header.Set(headerSignature, base64.StdEncoding.EncodeToString(must(ecdsa.SignASN1(rand.Reader, s.key, digest[:]))))
	return r
}

func reportOf(tokens ...string) string {
	matches := []map[string]string{}
	for _, token := range tokens {
		matches = append(matches, map[string]string{"token": token, "type": "acme_key", "url": "https://example.com/repo", "source": "commit"})
	}
	return string(must(json.Marshal(matches)))
}
