package middleware

import (
	"net/http"
	"slices"
	"strings"
)

// A browser's WebSocket can set no header but this one, so it offers its credential
// as a subprotocol.
const subprotocolHeader = "Sec-Websocket-Protocol"

// AppendSubprotocols appends to found the credentials among the WebSocket subprotocols
// in h. A credential is what follows a subprotocol's last dot, or all of one that has
// none, if ours reports true for it.
func AppendSubprotocols(found []string, h http.Header, ours func(string) bool) []string {
	for _, list := range h[subprotocolHeader] {
		for offer := range strings.SplitSeq(list, ",") {
			if credential := credentialIn(offer); ours(credential) {
				found = appendDistinct(found, credential)
			}
		}
	}
	return found
}

// RemoveSubprotocols removes from h the subprotocols that [AppendSubprotocols] would
// take, so that no handler can select one and echo it.
func RemoveSubprotocols(h http.Header, ours func(string) bool) {
	if len(h[subprotocolHeader]) == 0 {
		return
	}
	offers := strings.Split(strings.Join(h[subprotocolHeader], ","), ",")
	offers = slices.DeleteFunc(offers, func(offer string) bool { return ours(credentialIn(offer)) })
	delete(h, subprotocolHeader)
	if len(offers) > 0 {
		h.Set(subprotocolHeader, trimSpace(strings.Join(offers, ",")))
	}
}

func credentialIn(offer string) string { return trimSpace(offer[strings.LastIndexByte(offer, '.')+1:]) }
