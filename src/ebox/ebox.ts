// Sealing a key to a template, and getting it back.
import { randomBytes } from 'node:crypto';
import { type Random, secretsEqual } from '../common/bytes.js';
import { type Curve, EcPrivateKey, type KeyAgreement } from '../common/crypto/ec.js';
import { KbmError } from '../common/errors.js';
import { openBox, sealBox } from './box.js';
import { EBOX_VERSION, type Ebox, type EboxConfig, type EboxPart } from './format.js';
import { maskRecoveryKey, openPayload, RECOVERY_KEY_BYTES, type Secrets, sealPayload } from './payload.js';
import { interpolate, splitSecret } from './shamir.js';
import { checkTemplate, type Template, type TemplatePart } from './template.js';

export { type Ebox, type EboxConfig, type EboxPart, encodeEbox, parseEbox } from './format.js';

/** Enough for every subset of 14 shares, and for one bad share among any number. */
export const MAX_SUBSETS = 4000;

export interface Recovered {
  key: Buffer;
  recoveryToken: Buffer | undefined;
  /** Ids of the parts whose shares disagree with those that opened the ebox. */
  badParts: number[];
}

/**
 * The same inputs and the same stream from `random` give the same ebox, in every release. The draws are: the recovery
 * key; the payload's IV; then for each configuration, its nonce and coefficients if it is for recovery, and for each
 * of its parts, an ephemeral key if the curve is new and a nonce. Never use one stream for two different inputs.
 */
export function sealEbox(
  { template, ...secrets }: Secrets & { template: Template },
  random: Random = randomBytes,
): Ebox {
  checkTemplate(template);
  const recoveryKey = random(RECOVERY_KEY_BYTES);
  const payload = sealPayload(secrets, recoveryKey, random);
  const ephemerals = new Map<Curve, EcPrivateKey>();

  function sealPart(part: TemplatePart, message: Buffer): EboxPart {
    const ephemeral = ephemerals.get(part.key.curve) ?? EcPrivateKey.generate(part.key.curve, random);
    ephemerals.set(part.key.curve, ephemeral);
    return { ...part, box: sealBox(part.key, message, { ephemeral }, random) };
  }

  const configs = template.configs.map(({ type, required, parts }): EboxConfig => {
    const nonce = type === 'recovery' ? random(RECOVERY_KEY_BYTES) : Buffer.alloc(0);
    const messageFor =
      type === 'recovery'
        ? splitSecret(maskRecoveryKey(recoveryKey, nonce), required, random)
        : () => secrets.key;
    return {
      type,
      required,
      nonce,
      parts: parts.map((part, index) => sealPart(part, messageFor(index + 1))),
    };
  });
  return { version: EBOX_VERSION, payload, configs };
}

function withoutBox(part: EboxPart): TemplatePart {
  const copy: TemplatePart & Partial<EboxPart> = { ...part };
  delete copy.box;
  return copy;
}

export function templateOf({ configs }: Ebox): Template {
  return {
    configs: configs.map(({ type, required, parts }) => ({ type, required, parts: parts.map(withoutBox) })),
  };
}

/** The key for a part of a primary configuration, and the share for any other. Throws WrongKey or DamagedEbox. */
export function openPart(part: EboxPart, agreement: KeyAgreement): Promise<Buffer> {
  return openBox(part.box, agreement, 'ebox');
}

/** The one check that a share allows on its own. */
export function isShareOf(partId: number, share: Buffer): boolean {
  return share.length === 1 + RECOVERY_KEY_BYTES && partId > 0 && share[0] === partId;
}

/** All subsets of the first k items come before any that needs another, so a few bad ones are soon left out. */
function* subsets<T>(items: T[], size: number): Generator<T[]> {
  if (size === 0) {
    yield [];
    return;
  }
  for (const [index, last] of items.entries()) {
    if (index < size - 1) continue;
    for (const rest of subsets(items.slice(0, index), size - 1)) yield [...rest, last];
  }
}

/**
 * Opens a recovery configuration with shares, by part id. Undefined means that they are too few, or that no N of them
 * work: another share may help. Throws TooManyBadShares after MAX_SUBSETS tries.
 */
export function recoverEbox(
  ebox: Ebox,
  configIndex: number,
  shares: ReadonlyMap<number, Buffer>,
): Recovered | undefined {
  const config = ebox.configs[configIndex];
  if (config?.type !== 'recovery') {
    throw new KbmError(
      'NoSuchConfiguration',
      `the ebox has no recovery configuration at index ${configIndex}`,
    );
  }
  const plausible = new Map(
    [...shares].filter(([id, share]) => id <= config.parts.length && isShareOf(id, share)),
  );
  let tries = 0;
  for (const subset of subsets([...plausible.values()], config.required)) {
    if (++tries > MAX_SUBSETS) {
      throw new KbmError(
        'TooManyBadShares',
        `none of the first ${MAX_SUBSETS} sets of shares opens the ebox`,
        {
          hint: 'Start again with only the holders you are sure of.',
        },
      );
    }
    const secrets = openPayload(ebox.payload, maskRecoveryKey(interpolate(subset, 0), config.nonce));
    if (!secrets) continue;
    const badParts = [...shares]
      .filter(
        ([id, share]) => !plausible.has(id) || !secretsEqual(share.subarray(1), interpolate(subset, id)),
      )
      .map(([id]) => id);
    return {
      key: secrets.key,
      recoveryToken: secrets.recoveryToken,
      badParts: badParts.sort((a, b) => a - b),
    };
  }
  return undefined;
}
