// Whose signature is it? The answer is provisional: the ledger confirms it under the write lock.
import { sha256 } from '../../../common/bytes.js';
import { formatSshKey } from '../../../common/crypto/ssh-key.js';
import { operatorTokenId } from '../../../protocol/operator-token.js';
import type { NewCard } from '../../../protocol/schemas/cards.js';
import {
  type ReplayIdentity,
  type SignedRequest,
  verifySignature,
} from '../../../protocol/signature-verify.js';
import { readHead } from '../../store/audit.js';
import { findAuthKeys } from '../../store/cards.js';
import { isAhead } from '../../store/clocks.js';
import { findOperatorToken } from '../../store/operator-tokens.js';
import { findOperatorKey, oldestOperatorKeys } from '../../store/operators.js';
import { tokensOfCard } from '../../store/recovery-tokens.js';
import { keyIdentity, tokenIdentity } from '../operators/permissions.js';
import type { Identity } from './caller.js';
import { parseCardKeys } from '../cards/card-keys.js';
import { badCredentials } from '../errors.js';
import { openRecord, retriableReplacement } from '../cards/history.js';
import { lull } from '../ledger/lull.js';
import { bindings } from '../ledger/sealed.js';
import type { Uses } from '../uses.js';
import { isUnexpired } from '../recovery/recovery-token-rules.js';
import { Verifier } from './verifier.js';

const GUIDS_PER_READ = 256;
/** Tried in turn when the keyId names none. Triton never read the keyId, so a client may send anything. */
const UNNAMED_OPERATOR_KEYS = 8;

export interface Proof {
  identity: Identity;
  replay: ReplayIdentity;
}

type CredentialsServices = Uses<
  'clock' | 'log' | 'masterKeys' | 'settings' | 'stopping' | 'store' | 'timekeeper'
>;

export class Credentials {
  readonly #services: CredentialsServices;
  readonly #verifier: Verifier;
  #read: { guids: string[]; keys: Promise<Map<string, string>> } | undefined;

  constructor(services: CredentialsServices) {
    this.#services = services;
    this.#verifier = new Verifier(services);
  }

  /** The 9e key of a live card. Requests that arrive together share one query. */
  async authKeyOf(guid: string): Promise<string | undefined> {
    if (!this.#read || this.#read.guids.length >= GUIDS_PER_READ) {
      const guids: string[] = [];
      const keys = lull().then(() => {
        if (this.#read?.guids === guids) this.#read = undefined;
        return findAuthKeys(this.#services.store.keyReader, guids);
      });
      this.#read = { guids, keys };
    }
    this.#read.guids.push(guid);
    return (await this.#read.keys).get(guid);
  }

  async card(signed: SignedRequest, guid: string, authKey: string): Promise<Proof | undefined> {
    const replay = await this.#verifier.verify(signed, authKey);
    return replay && { identity: { kind: 'card', guid, authKey }, replay };
  }

  newCard(signed: SignedRequest, { guid, pubkeys }: NewCard): Proof | undefined {
    const { auth } = parseCardKeys(pubkeys);
    const replay = verifySignature(signed, auth);
    return replay && { identity: { kind: 'new-card', guid, authKey: formatSshKey(auth) }, replay };
  }

  async operator(signed: SignedRequest): Promise<Proof | undefined> {
    const token = operatorTokenId(signed.keyId);
    if (token) return this.#operatorToken(signed, token);
    const db = this.#services.store.reader;
    const named = await findOperatorKey(db, signed.keyId.replace(/^.*\/keys\/|MD5:/g, ''));
    for (const key of named ? [named] : await oldestOperatorKeys(db, UNNAMED_OPERATOR_KEYS)) {
      const replay = await this.#verifier.verify(signed, key.public_key);
      if (replay) return { identity: keyIdentity(key), replay };
    }
    return undefined;
  }

  async #operatorToken(signed: SignedRequest, uuid: string): Promise<Proof | undefined> {
    const { store, masterKeys, clock } = this.#services;
    const row = await findOperatorToken(store.reader, uuid);
    if (!row) throw badCredentials("the operator's token is unknown, or has been revoked");
    const { vault } = await masterKeys.keysFor(await readHead(store.reader));
    const replay = verifySignature(signed, vault.open(bindings.operatorToken(row), row.sealed_secret));
    if (replay && row.expires <= clock.now())
      throw badCredentials(`the operator's token expired at ${new Date(row.expires).toISOString()}`);
    if (replay && isAhead(row.created, clock.now()))
      throw badCredentials(
        "the operator's token was made at a time that the server's clock has yet to reach",
      );
    return replay && { identity: tokenIdentity(row), replay };
  }

  /** Any unexpired token of the card, or of a card that has just been replaced, whose sender may be trying again. */
  async token(signed: SignedRequest, guid: string, authKey: string | undefined): Promise<Proof | undefined> {
    for (const { uuid, secret } of await this.#tokenSecrets(guid, authKey)) {
      const replay = verifySignature(signed, secret);
      if (replay) return { identity: { kind: 'token', guid, uuid, secretHash: sha256(secret) }, replay };
    }
    return undefined;
  }

  async #tokenSecrets(guid: string, auth_key: string | undefined) {
    const { store, masterKeys } = this.#services;
    const db = store.reader;
    const { vault } = await masterKeys.keysFor(await readHead(db));
    const live = auth_key === undefined ? [] : (await tokensOfCard(db, guid)).filter(isUnexpired);
    const entry = await retriableReplacement(this.#services, db, guid);
    const replaced = entry ? openRecord(vault, entry).tokens.filter(({ expired }) => expired === null) : [];
    return [
      ...live.map(({ uuid, sealed_secret }) => ({
        uuid,
        secret: vault.open(bindings.token({ guid, auth_key: auth_key ?? '' }, uuid), sealed_secret),
      })),
      ...replaced.map(({ uuid, secret }) => ({ uuid, secret: Buffer.from(secret, 'base64') })),
    ];
  }
}
