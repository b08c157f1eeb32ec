package admin

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"strings"

	"github.com/apikey/apikey/middleware"
)

// RequireToken lets only those who know a token reach next. It is for a
// dashboard that has no sign-in in front of it, and the token should be as hard
// to guess as one from [crypto/rand.Text]. An empty token admits nobody.
//
// Programs send "Authorization: Bearer" and the token. Browsers open a link that
// ends in "?token=" and the token, which sets an HttpOnly, SameSite cookie and
// redirects to the same address without it.
func RequireToken(token string, next http.Handler) http.Handler {
	// Digests are compared, so that timing does not even tell the length.
	digest := func(purpose, secret string) string {
		mac := hmac.New(sha256.New, []byte(purpose))
		mac.Write([]byte(secret))
		return hex.EncodeToString(mac.Sum(nil))
	}
	session := digest("session", token)
	opens := func(given string) bool { return token != "" && hmac.Equal([]byte(given), []byte(session)) }

	// All ports of a host share their cookies, so each token has its own.
	cookieName := "apikey_admin_" + digest("name", token)[:8]

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		query := r.URL.Query()
		scheme, bearer, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		cookie, err := r.Cookie(cookieName)
		switch {
		case r.Method == http.MethodGet && opens(digest("session", query.Get("token"))):
			http.SetCookie(w, &http.Cookie{
				Name: cookieName, Value: session, Path: "/", HttpOnly: true,
				SameSite: http.SameSiteLaxMode, // Strict is not sent after a link from another site.
				Secure:   r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https",
			})
			w.Header().Set("Cache-Control", "no-store")
			w.Header().Set("Referrer-Policy", "no-referrer")
			query.Del("token")
			redirect(w, "./"+lastSegment(r), query.Encode())
		case strings.EqualFold(scheme, "Bearer") && opens(digest("session", strings.TrimSpace(bearer))),
			err == nil && opens(cookie.Value):
			next.ServeHTTP(w, r)
		default:
			w.Header().Set("WWW-Authenticate", `Bearer realm="admin"`)
			middleware.Problem{
				Status: http.StatusUnauthorized, Reason: "unauthenticated",
				Detail: `Open the link that ends in "?token=", or send the token in "Authorization: Bearer".`,
			}.Write(w)
		}
	})
}
