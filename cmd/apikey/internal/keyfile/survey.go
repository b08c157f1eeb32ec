package keyfile

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/apikey/apikey/cmd/apikey/internal/dates"
)

// survey is what a pass has noticed about a file as a whole. It grows only with
// the inactive users of a Django dump.
type survey struct {
	syntax   string
	formats  []string
	warnings []string

	secrets      int
	digests      int    // secrets that look like a SHA-256
	digestColumn string // the last that had one

	dayFirst, monthFirst bool // some date can be read only so
	ambiguousDates       bool

	ownerModels variety // of Sanctum's tokens
	keyspaces   variety // of Unkey's keys
	djangoUsers djangoUsers
	otherModel  string // the first in a Django dump that holds no keys

	someGrants bool // some row has permissions or roles
	morePages  bool
}

// variety notices whether the values that it is given differ.
type variety struct {
	last    string
	several bool
}

func (v *variety) add(value string) {
	if v.last != "" && v.last != value {
		v.several = true
	}
	v.last = value
}

// settled is what the first pass decides for the second.
type settled struct {
	dateOrder        dates.Order // empty unless the file shows it
	severalModels    bool
	severalKeyspaces bool
	someGrants       bool
	djangoUsers      djangoUsers
}

// warn adds a warning once. The message must not quote the file, so that there
// can be only a few.
func (s *survey) warn(message string) {
	if !slices.Contains(s.warnings, message) {
		s.warnings = append(s.warnings, message)
	}
}

func (s *survey) sawFormat(f *format) {
	if f != nil && !slices.Contains(s.formats, f.name) {
		s.formats = append(s.formats, f.name)
	}
}

func (s *survey) formatName() string {
	if len(s.formats) == 0 {
		return s.syntax
	}
	return strings.Join(s.formats, ", ")
}

func (s *survey) sawSecret(column, text string) {
	s.secrets++
	if looksLikeDigest(text) {
		s.digests++
		s.digestColumn = column
	}
}

func (s *survey) sawDate(text string) {
	switch dates.OrderOf(text) {
	case dates.DayFirst:
		s.dayFirst = true
	case dates.MonthFirst:
		s.monthFirst = true
	}
}

// settle draws the conclusions of the first pass, and warns of each.
func (s *survey) settle() settled {
	if s.digests > 0 && s.digests*2 >= s.secrets {
		flag := fmt.Sprintf("%.60s=sha256", trim(s.digestColumn))
		if strings.Contains(flag, " ") {
			flag = strconv.Quote(flag)
		}
		s.warn(fmt.Sprintf("%d of %d secrets look like SHA-256 hashes. If they are, import them with --column %s; "+
			"as secrets, they would admit whoever has read this file, and not your customers",
			s.digests, s.secrets, flag))
	}
	if s.morePages {
		s.warn("the file is one page of a longer list; fetch and import the next page too")
	}
	if s.ownerModels.several {
		s.warn(`the tokens belong to several models, whose IDs may overlap, so each user ID names its model, as in App\Models\User:7; ` +
			"for bare IDs, use --ignore-column tokenable_type")
	}

	result := settled{
		severalModels:    s.ownerModels.several,
		severalKeyspaces: s.keyspaces.several,
		someGrants:       s.someGrants,
		djangoUsers:      s.djangoUsers,
	}
	if s.ambiguousDates && s.dayFirst != s.monthFirst {
		result.dateOrder = dates.MonthFirst
		if s.dayFirst {
			result.dateOrder = dates.DayFirst
		}
		s.warn(fmt.Sprintf("dates such as 01/02/2030 are read as with --date-order %s, the only order that fits all the file's dates", result.dateOrder))
	}
	return result
}
