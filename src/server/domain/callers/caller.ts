import type { Role } from '../../../protocol/roles.js';
import type { SpentSignatureRow } from '../../store/tables.js';

export interface OperatorIdentity {
  kind: 'operator';
  name: string;
  /** For a token, the weaker of its own and its owner's. */
  role: Role;
  /** When the operator's authenticator took effect. */
  enrolled: number | null;
  /** Of the key that signed, or that made the token. */
  fingerprint: string;
  /** The UUID of the operator's token, if one signed. */
  token?: string;
  /** The request came with a right code, which is now spent. */
  gaveCode?: true;
}

export type Identity =
  | { kind: 'anonymous' | 'server' | 'trusted-network' }
  /** `new-card` has proved only that it holds the 9e key in its own request. */
  | { kind: 'card' | 'new-card'; guid: string; authKey: string }
  /** A UUID can be supplied with a token, so only `secretHash` says which token signed. */
  | { kind: 'token'; guid: string; uuid: string; secretHash: Buffer }
  | OperatorIdentity;

export type Caller = Identity & {
  address?: string | undefined;
  /** `address` is that of a proxy which did not name its client, so none of its rights are the caller's. */
  isUnnamed?: boolean;
  requestId?: string;
  /** Spent when the request is admitted. */
  signature?: SpentSignatureRow;
};

/** Background jobs, and commands run in the server's folder. */
export const SERVER: Caller = { kind: 'server' };

export function actorOf(identity: Identity): string {
  switch (identity.kind) {
    case 'card':
    case 'new-card':
      return `card:${identity.guid}`;
    case 'token':
      return `token:${identity.uuid}`;
    case 'operator':
      return `operator:${identity.name}`;
    default:
      return identity.kind;
  }
}
