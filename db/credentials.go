package db

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
)

// Role is what a credential may do.
type Role string

// A writer may also read. An appliance may read only its own state.
const (
	RoleRead      Role = "read"
	RoleWrite     Role = "write"
	RoleAppliance Role = "appliance"
)

// Credential is what is known of a token; the token itself is not kept.
type Credential struct {
	Name        string    `json:"name"`
	Role        Role      `json:"role"`
	ApplianceID string    `json:"appliance_id,omitempty"`
	CreatedAt   time.Time `json:"created_at,omitzero"`
}

const credentialColumns = `name, role, appliance_id, created_at`

// CreateCredential stores a credential and returns its token, which cannot be read again.
func (d *DB) CreateCredential(ctx context.Context, c Credential) (string, error) {
	if c.Role == RoleAppliance {
		err := d.pool.QueryRow(ctx, `SELECT FROM appliance WHERE appliance_id = $1`, storable(c.ApplianceID)).Scan()
		if err != nil {
			return "", notFound(err, "appliance", c.ApplianceID)
		}
	}
	token := rand.Text()
	added, err := d.pool.Exec(ctx, `
		INSERT INTO credential (`+credentialColumns+`, token_sha256) VALUES ($1, $2, $3, $4, $5) ON CONFLICT (name) DO NOTHING`,
		storable(c.Name), c.Role, c.ApplianceID, c.CreatedAt, tokenHash(token))
	if err != nil {
		return "", fmt.Errorf("store the credential: %w", err)
	}
	if added.RowsAffected() == 0 {
		return "", fmt.Errorf("a credential named %q exists: revoke it or choose another name", c.Name)
	}
	return token, nil
}

// CredentialFor returns the credential that a token stands for.
func (d *DB) CredentialFor(ctx context.Context, token string) (Credential, error) {
	c, err := collectOne(ctx, d.pool, pgx.RowToStructByName[Credential],
		`SELECT `+credentialColumns+` FROM credential WHERE token_sha256 = $1`, tokenHash(token))
	return c, notFound(err, "credential", "(hidden)")
}

// Credentials lists the credentials by name.
func (d *DB) Credentials(ctx context.Context) ([]Credential, error) {
	return collect(ctx, d.pool, pgx.RowToStructByName[Credential], `SELECT `+credentialColumns+` FROM credential ORDER BY name`)
}

// RevokeCredential deletes a credential; its token stops working within a second.
func (d *DB) RevokeCredential(ctx context.Context, name string) error {
	err := d.pool.QueryRow(ctx, `DELETE FROM credential WHERE name = $1 RETURNING name`, storable(name)).Scan(nil)
	return notFound(err, "credential", name)
}

// tokenHash needs neither salt nor stretching, as tokens are 128 random bits.
func tokenHash(token string) []byte {
	sum := sha256.Sum256([]byte(token))
	return sum[:]
}
