// The one ebox that serves all of a node's volumes.
//
// Its key and its random parts are derived from a secret that only the card can compute, afresh for each recovery
// token. So every volume gets the same bytes with no state to keep, and a rerun after a power cut makes the same
// ebox again. It also means that a new key is never taken from a disk, where anyone could have planted an ebox.
import { createCipheriv, createHash, hkdfSync } from 'node:crypto';
import { type Random, sha256 } from '../../common/bytes.js';
import {
  CURVES,
  type Curve,
  EcPrivateKey,
  type EcPublicKey,
  ecPublicKey,
  ecToKeyObject,
  type KeyAgreement,
} from '../../common/crypto/ec.js';
import { hasCode, KbmError } from '../../common/errors.js';
import { dearmor } from '../../ebox/armor.js';
import { type Ebox, encodeEbox, parseEbox, sealEbox, templateOf } from '../../ebox/ebox.js';
import { encodeTemplate, parseTemplate, recoveryOnly, type Template } from '../../ebox/template.js';
import { SLOTS } from '../../piv/slots.js';
import { recoveryTokenUuid } from '../../protocol/identifiers.js';
import type { IssuedToken } from '../../protocol/schemas/recovery-tokens.js';
import type { SealedKey } from '../../volume/volume.js';
import type { CardIdentity } from '../card/node-card.js';

const KEY_BYTES = 32;
const USUAL_TOKEN_BYTES = 40;
const LABEL = /^kbm token ([0-9a-f-]{36})$/;

/** Whom to seal to, and the recovery token to put inside. */
export interface Recipe {
  holders: Template;
  token: Buffer;
  tokenUuid: string;
}

export function makeRecipe(template: Template, token: Buffer): Recipe {
  // A primary configuration in the server's template would let one key open every node.
  if (!template.configs.some(({ type }) => type === 'recovery')) {
    throw new KbmError('DamagedTemplate', 'the template has no recovery configuration');
  }
  return { holders: recoveryOnly(template), token, tokenUuid: recoveryTokenUuid(token) };
}

export function recipeFrom({ template, token }: IssuedToken): Recipe {
  return makeRecipe(parseTemplate(dearmor(template)), Buffer.from(token, 'base64'));
}

export function primaryParts(ebox: Ebox) {
  return ebox.configs.filter(({ type }) => type === 'primary').flatMap(({ parts }) => parts);
}

/** The card cannot read the recovery token, so its part is named after the token's UUID. Not authenticated. */
export function tokenUuidOf(ebox: Ebox): string | undefined {
  return LABEL.exec(primaryParts(ebox)[0]?.name ?? '')?.[1];
}

/** The binary template of an ebox's holders, from which a configuration's identifiers come. */
export function holdersOf(ebox: Ebox): Buffer | undefined {
  const hasHolders = ebox.configs.some(({ type }) => type === 'recovery');
  return hasHolders ? encodeTemplate(recoveryOnly(templateOf(ebox))) : undefined;
}

/** A point whose discrete logarithm nobody knows, so that only the card can multiply it by its key. */
function hashToPoint(curve: Curve, input: Buffer): EcPublicKey {
  const outputLength = CURVES[curve].size;
  for (let counter = 0; ; counter++) {
    const x = createHash('shake256', { outputLength })
      .update(`kbm point v1 ${counter} `)
      .update(input)
      .digest();
    try {
      return ecPublicKey(curve, Buffer.concat([Buffer.of(2), x]));
    } catch (error) {
      // About half of all values are the X of no point. The input is public, so the count leaks nothing.
      if (!hasCode(error, 'BadKey')) throw error;
    }
  }
}

function expand(secret: Buffer, salt: Buffer, purpose: string): Buffer {
  return Buffer.from(hkdfSync('sha512', secret, salt, `kbm ${purpose} v1`, KEY_BYTES));
}

function streamFrom(seed: Buffer): Random {
  const stream = createCipheriv('aes-256-ctr', seed, Buffer.alloc(16));
  return (length) => stream.update(Buffer.alloc(length));
}

function nodeTemplate(card: CardIdentity, key: EcPublicKey, { holders, tokenUuid }: Recipe): Template {
  const part = {
    guid: card.guid,
    slot: SLOTS.keyManagement,
    name: `kbm token ${tokenUuid}`,
    key,
    cak: card.authKey,
  };
  // The card comes last, as in the eboxes of Triton's kbmd.
  return { configs: [...holders.configs, { type: 'primary', required: 1, parts: [part] }] };
}

/** How large a node's ebox will be, for checking that a volume has room before the card is touched. */
export function eboxSize(template: string): number {
  const recipe = makeRecipe(parseTemplate(dearmor(template)), Buffer.alloc(USUAL_TOKEN_BYTES));
  const { publicKey } = EcPrivateKey.generate('nistp256');
  const sample = nodeTemplate({ guid: '0'.repeat(32), authKey: ecToKeyObject(publicKey) }, publicKey, recipe);
  return encodeEbox(sealEbox({ template: sample, key: Buffer.alloc(KEY_BYTES), recoveryToken: recipe.token }))
    .length;
}

export class Sealer {
  readonly #secrets = new Map<string, Promise<Buffer>>();

  constructor(
    private readonly card: CardIdentity,
    private readonly cardKey: KeyAgreement,
  ) {}

  /** One card operation for each token and set of holders. */
  #secret(tokenUuid: string, holders: Buffer): Promise<Buffer> {
    const input = Buffer.concat([Buffer.from(tokenUuid), sha256(holders)]);
    const name = input.toString('hex');
    const secret =
      this.#secrets.get(name) ?? this.cardKey.agree(hashToPoint(this.cardKey.publicKey.curve, input));
    this.#secrets.set(name, secret);
    return secret;
  }

  /** The key that we would have put in this ebox, or undefined if it does not claim to be ours. */
  async expectedKey(bytes: Buffer): Promise<Buffer | undefined> {
    const ebox = parseEbox(bytes);
    const [tokenUuid, holders] = [tokenUuidOf(ebox), holdersOf(ebox)];
    if (!tokenUuid || !holders) return undefined;
    return expand(await this.#secret(tokenUuid, holders), Buffer.alloc(0), 'volume key');
  }

  /** `keptKey` takes the place of the derived key, for a volume whose key must not change. */
  async seal(recipe: Recipe, keptKey?: Buffer): Promise<SealedKey> {
    const secret = await this.#secret(recipe.tokenUuid, encodeTemplate(recipe.holders));
    const key = keptKey ?? expand(secret, Buffer.alloc(0), 'volume key');
    const template = nodeTemplate(this.card, this.cardKey.publicKey, recipe);
    // The seed depends on all that is sealed, so no nonce or share ever serves two different contents.
    const contents = Buffer.concat([key, recipe.token, encodeTemplate(template)].map(sha256));
    // For the same reason the purpose needs a new version if sealEbox ever draws in another order.
    const random = streamFrom(expand(secret, contents, 'ebox'));
    return { key, ebox: encodeEbox(sealEbox({ template, key, recoveryToken: recipe.token }, random)) };
  }
}
