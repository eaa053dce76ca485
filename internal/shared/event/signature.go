package event

import (
	"bytes"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"slices"
)

// A signature is the last field of an event, and covers the event's bytes as
// they would be without that field. So it covers fields that a reader does not
// know, and a reader that knows no signatures ignores it like any other field.
const signatureField = `,"signature":"`

// Secret is an installation's secret, from which all its keys are derived. Only
// advisors have it.
type Secret []byte

// ReportKey signs one appliance's reports. That appliance and the advisors share it.
type ReportKey []byte

// PurgeKey checks the advisor's statements about purges. It is public, so that no
// appliance can make a statement that the others would believe.
type PurgeKey []byte

// Signature is what checking an event has shown.
type Signature int

// An event is Forged if it has a signature that the key did not make.
const (
	Unsigned Signature = iota
	Valid
	Forged
)

// ReportKey returns the key of an appliance.
func (s Secret) ReportKey(applianceID string) ReportKey {
	return keyedHash(s, []byte("report "+applianceID))
}

// PurgeSigner returns the advisor's own key.
func (s Secret) PurgeSigner() PurgeSigner {
	return PurgeSigner{ed25519.NewKeyFromSeed(keyedHash(s, []byte("purge")))}
}

// PurgeSigner signs the advisor's statements about purges.
type PurgeSigner struct{ private ed25519.PrivateKey }

// Key returns the key that checks the signer's statements.
func (s PurgeSigner) Key() PurgeKey { return PurgeKey(s.private.Public().(ed25519.PublicKey)) }

// Sign adds a signature to a JSON object.
func (s PurgeSigner) Sign(payload []byte) []byte {
	return withSignature(payload, ed25519.Sign(s.private, payload))
}

// Check tells whether the advisor wrote the payload.
func (k PurgeKey) Check(payload []byte) Signature {
	return check(payload, func(signed, signature []byte) bool {
		return len(k) == ed25519.PublicKeySize && ed25519.Verify(ed25519.PublicKey(k), signed, signature)
	})
}

// Sign adds a signature to a JSON object. An empty key adds none.
func (k ReportKey) Sign(payload []byte) []byte {
	if len(k) == 0 {
		return payload
	}
	return withSignature(payload, keyedHash(k, payload))
}

// Check tells whether the key's appliance wrote the payload.
func (k ReportKey) Check(payload []byte) Signature {
	return check(payload, func(signed, signature []byte) bool { return hmac.Equal(keyedHash(k, signed), signature) })
}

func keyedHash(key, message []byte) []byte {
	hash := hmac.New(sha256.New, key)
	hash.Write(message)
	return hash.Sum(nil)
}

func withSignature(payload, signature []byte) []byte {
	fields := bytes.TrimSuffix(payload, []byte("}"))
	return slices.Concat(fields, []byte(signatureField+base64.StdEncoding.EncodeToString(signature)+`"}`))
}

func check(payload []byte, verify func(signed, signature []byte) bool) Signature {
	at := bytes.LastIndex(payload, []byte(signatureField))
	if at < 0 {
		return Unsigned
	}
	encoded, isLast := bytes.CutSuffix(payload[at+len(signatureField):], []byte(`"}`))
	signature, err := base64.StdEncoding.DecodeString(string(encoded))
	if !isLast || err != nil || !verify(slices.Concat(payload[:at], []byte("}")), signature) {
		return Forged
	}
	return Valid
}
