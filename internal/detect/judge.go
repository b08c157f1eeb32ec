package detect

// Judge brings stored profiles up to date. A flush does that for every key that
// made a request, so a Judge reuses its memory, and ordinary traffic costs no
// allocation. It is not safe for concurrent use.
type Judge struct {
	Policy Policy

	profile Profile
	encoded []byte
}

// Update adds samples to a stored profile, which is empty for a new key.
// Regenerated says that the key's secret was replaced since the profile was stored.
//
// It returns the profile to store, which is valid until the next call, and the
// indicators that hold, as [Profile.Observe] does.
func (j *Judge) Update(stored []byte, samples []Sample, regenerated bool) ([]byte, []Indicator, error) {
	if err := j.profile.decode(stored); err != nil {
		return nil, nil, err
	}
	if regenerated {
		j.profile.forgetRecent()
	}
	indicators := j.profile.Observe(samples, j.Policy)
	j.encoded = j.profile.Append(j.encoded[:0])
	return j.encoded, indicators, nil
}
