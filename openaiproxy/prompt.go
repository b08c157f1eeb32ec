package openaiproxy

import (
	"bytes"
	"fmt"

	"github.com/go-json-experiment/json/jsontext"
)

const (
	// bytesPerToken is the usual rule of thumb for English text.
	bytesPerToken = 4

	// framingTokens is about what a server adds to mark one message.
	framingTokens = 4

	// maxMembers limits an object that is read member by member. Free-form JSON,
	// such as a tool's schema, has no such limit.
	maxMembers = 64
)

// parser checks a request against the lists in fields.go, and measures its prompt.
// Its methods that return a size return bytes of text.
type parser struct {
	scanner
	cfg *Config

	names       [][]byte // of the members of all open objects, outermost first
	objects     int64
	attachments int64
}

// isPlain reports whether a name has only one reading. Some upstreams ignore letter
// case, and fold letters outside ASCII to do so.
func isPlain(name []byte) bool {
	for _, c := range name {
		if c >= 0x80 || c == '\\' || (c >= 'A' && c <= 'Z') {
			return false
		}
	}
	return len(name) > 0
}

// member reads the next name of the object whose names begin at p.names[first].
func (p *parser) member(first int) []byte {
	name := p.spelling()
	switch {
	case p.err != nil:
	case !isPlain(name):
		p.fail(invalid("unknown_parameter", name, "is not a name in lower-case ASCII without escapes"))
	case p.hasMember(first, string(name)):
		p.fail(invalid("duplicate_parameter", name, "is given twice"))
	case len(p.names)-first == maxMembers:
		p.fail(invalid("unknown_parameter", name, fmt.Sprintf("is in an object with more than %d fields", maxMembers)))
	}
	p.names = append(p.names, name)
	return name
}

func (p *parser) hasMember(first int, name string) bool {
	for _, earlier := range p.names[first:] {
		if string(earlier) == name {
			return true
		}
	}
	return false
}

// needAllowed refuses a name that is on no list, unless the seller allows it.
func (p *parser) needAllowed(name []byte) {
	if p.err == nil && !p.cfg.allows(name) {
		p.fail(invalid("unsupported_parameter", name, "is not supported by this API"))
	}
}

// list reads text, token IDs or objects of a shape, alone or in arrays.
func (p *parser) list(sh *shape) (size int64) {
	switch p.peek() {
	case jsontext.KindBeginArray:
		for p.enter(); p.more(); {
			size += max(p.list(sh), bytesPerToken)
		}
		return size
	case jsontext.KindBeginObject:
		return p.object(sh)
	case jsontext.KindNumber:
		p.skip()
		return bytesPerToken
	default:
		return p.skip()
	}
}

// item is what has been read of one object.
type item struct {
	kind        rule  // of its type, or unknown if it has none
	text        int64 // bytes
	attached    int64 // bytes, which are not text if its kind is attachment
	attachments int64

	hasID      bool
	hasRole    bool
	hasContent bool
}

func (p *parser) object(sh *shape) (size int64) {
	var it item
	first := len(p.names)
	for p.enter(); p.more(); {
		name := p.member(first)
		if p.peek() == jsontext.KindNull {
			p.skip()
			continue
		}
		p.readMember(&it, sh, name)
	}
	p.names = p.names[:first]

	selfContained := it.hasContent && (it.hasRole || it.kind != unknown)
	if it.hasID && !selfContained && !p.cfg.allows([]byte("item_reference")) {
		p.fail(invalid("unsupported_parameter", []byte("id"), "refers to a stored item, and this API stores nothing; send the item's content"))
	}

	p.objects++
	if it.kind == attachment {
		p.attachments += max(it.attachments, 1)
	} else {
		// The upstream might take these for attachments or for text, so they are both.
		p.attachments += it.attachments
		it.text += it.attached
	}
	return max(it.text, framingTokens*bytesPerToken)
}

func (p *parser) readMember(it *item, sh *shape, name []byte) {
	switch string(name) {
	case "type":
		it.kind = p.readType(sh)
		return
	case "id":
		it.hasID = true
	case "role":
		it.hasRole = true
	case "content", "encrypted_content", "call_id":
		it.hasContent = true
	}

	switch sh.members[string(name)] {
	case text:
		it.text += p.skip()
	case items, tools:
		it.text += p.list(sh)
	case attachment:
		it.attachments++
		p.readAttachment(it, name)
	default:
		// Clients send back an upstream's messages with whatever it added to them.
		// There, a number or a boolean can neither carry content nor refer to any.
		kind := p.peek()
		inert := kind == jsontext.KindNumber || kind == jsontext.KindTrue || kind == jsontext.KindFalse
		if !inert || sh != itemShape {
			p.needAllowed(name)
		}
		it.attached += p.skip()
	}
}

func (p *parser) readType(sh *shape) rule {
	name := p.word()
	if len(name) == 0 {
		p.fail(invalid("invalid_type", []byte("type"), "must be a string that is not empty"))
	}
	if kind := sh.types[string(name)]; kind != unknown {
		return kind
	}
	p.needAllowed(name)
	if sh == toolShape {
		return text
	}
	return attachment
}

func (p *parser) readAttachment(it *item, name []byte) {
	if p.peek() != jsontext.KindBeginObject {
		it.attached += p.readSource(name)
		return
	}
	first := len(p.names)
	for p.enter(); p.more(); {
		name := p.member(first)
		switch r := attachmentMembers[string(name)]; {
		case p.peek() == jsontext.KindNull:
			p.skip()
		case r == attachment:
			it.attached += p.readSource(name)
		case r == text:
			it.text += p.skip()
		default:
			p.needAllowed(name)
			it.text += p.skip()
		}
	}
	p.names = p.names[:first]
}

// readSource reads an attachment's data, or its URL. Other schemes than these, such
// as file: and gs:, are opened with the seller's rights.
func (p *parser) readSource(name []byte) (size int64) {
	source := p.word()
	scheme, _, _ := bytes.Cut(source, []byte(":"))
	public := string(scheme) == "data" || string(scheme) == "https" || string(scheme) == "http"
	switch {
	case source == nil:
		p.fail(invalid("invalid_type", name, "must be a string"))
	case bytes.HasSuffix(name, []byte("url")) && !public && !p.cfg.allows(scheme):
		p.fail(invalid("invalid_value", name, "must be a data, http or https URL"))
	}
	return int64(len(source))
}
