import type { FastifyRequest } from 'fastify';
import { hasCode } from '../../common/errors.js';
import { networkMatcher } from '../../common/networks.js';
import type { NewCard } from '../../protocol/schemas/cards.js';
import { REQUEST_TARGET } from '../../protocol/signature.js';
import {
  digestMatches,
  isStrict,
  MAX_SKEW_MS,
  readSignature,
  type ReplayIdentity,
  type SignedRequest,
  unverifiedIdentity,
} from '../../protocol/signature-verify.js';
import type { Caller } from '../domain/callers/caller.js';
import { Credentials, type Proof } from '../domain/callers/credentials.js';
import { badCredentials, notFound } from '../domain/errors.js';
import type { Uses } from '../domain/uses.js';
import { signatureRowId } from '../store/signatures.js';
import { checkCoverage } from './authorize.js';
import { addressOf, bodyOf, isUnnamed, readPath } from './request.js';
import type { Credential, Route } from './route.js';

const SIGNERS: Partial<Record<Credential, string>> = {
  card: "the card's 9e key",
  'new-card': 'the key in pubkeys.9e',
  token: "one of the card's unexpired recovery tokens",
  operator: "an operator's key",
};

const signersOf = ({ credentials }: Route) => credentials.flatMap((kind) => SIGNERS[kind] ?? []).join(' or ');

function signatureOf({ method, raw, headers }: FastifyRequest): SignedRequest | undefined {
  try {
    return readSignature({ method, target: raw.url ?? '', headers });
  } catch (error) {
    throw hasCode(error, 'BadSignature') ? badCredentials(error.message) : error;
  }
}

/** One that cannot be single-use is tied to its sender. */
function spentRow({ time }: SignedRequest, { id, repeatable }: ReplayIdentity, address: string) {
  return { id: signatureRowId(time, id), address: repeatable ? address : null };
}

export interface Claim {
  route: Route;
  guid: string;
  /** For a route that takes `new-card`. */
  newCard: NewCard | undefined;
}

type CredentialCheckServices = Uses<
  'clock' | 'log' | 'masterKeys' | 'refusals' | 'settings' | 'stopping' | 'store' | 'timekeeper'
>;

export class CredentialCheck {
  readonly #services: CredentialCheckServices;
  readonly #credentials: Credentials;
  readonly #networks: Partial<Record<Credential, (address: string) => boolean>>;

  constructor(services: CredentialCheckServices) {
    this.#services = services;
    this.#credentials = new Credentials(services);
    this.#networks = {
      'trusted-network': networkMatcher(services.settings.trustedNetworks),
      'reporting-network': networkMatcher(services.settings.reportingNetworks),
    };
  }

  /** Throws unless the request has a credential that the route takes. Its signature has yet to be spent. */
  async authenticate(request: FastifyRequest, given: Claim): Promise<Caller> {
    const claim = given.route.cardOf ? { ...given, guid: await this.#cardOf(request, given.route) } : given;
    const { credentials } = claim.route;
    const origin = { address: addressOf(request), isUnnamed: isUnnamed(request), requestId: request.id };
    if (credentials.includes('public'))
      return (await this.#operatorIfAny(request, claim)) ?? { kind: 'anonymous', ...origin };
    const namesCard = credentials.includes('card') || credentials.includes('token');
    const authKey = namesCard ? await this.#credentials.authKeyOf(claim.guid) : undefined;
    const mustExist = namesCard && !claim.route.cardOf && !claim.route.outlivesCard;
    const gone = mustExist && !authKey ? notFound(`card ${claim.guid}`) : undefined;
    if (gone && !credentials.includes('token')) throw gone;
    const signed = signatureOf(request);
    if (!signed) {
      const isTrusted =
        !origin.isUnnamed && credentials.some((kind) => this.#networks[kind]?.(origin.address));
      // A browser sends Origin. A web page must not borrow the address of the machine it is shown on.
      if (isTrusted && request.headers.origin === undefined) return { kind: 'trusted-network', ...origin };
      throw gone ?? badCredentials(`the request must be signed with ${signersOf(claim.route)}`);
    }
    this.#checkForm(signed, bodyOf(request), claim.route);
    const proof = await this.#prove(signed, claim, authKey);
    if (!proof) throw gone ?? badCredentials(`the signature was not made with ${signersOf(claim.route)}`);
    if (proof.identity.kind === 'operator') checkCoverage(request, signed, claim.route, proof.identity);
    // V8 is slow to add fields to a spread.
    return Object.assign(
      origin,
      { signature: spentRow(signed, proof.replay, origin.address) },
      proof.identity,
    );
  }

  /**
   * Spends the signature of a request that did not get as far as using it. One that covers only the date would
   * work on any route, and one from a clock that is fast would work later.
   */
  async burn(request: FastifyRequest, succeeded: boolean): Promise<void> {
    let signed: SignedRequest | undefined;
    try {
      signed = signatureOf(request);
    } catch {
      return;
    }
    if (!signed || (succeeded && signed.covered.includes(REQUEST_TARGET))) return;
    const ahead = signed.time - this.#services.clock.now();
    if (ahead < -MAX_SKEW_MS) return;
    const address = addressOf(request);
    const signature = spentRow(signed, unverifiedIdentity(signed), address);
    await this.#services.refusals.burn(address, signature, ahead > MAX_SKEW_MS);
  }

  async #operatorIfAny(request: FastifyRequest, claim: Claim): Promise<Caller | undefined> {
    if (!claim.route.recognisesOperators) return undefined;
    const route: Route = { ...claim.route, credentials: ['operator'], strictSignature: true };
    try {
      return await this.authenticate(request, { ...claim, route });
    } catch (error) {
      if (hasCode(error, 'InvalidCredentials')) return undefined;
      throw error;
    }
  }

  async #cardOf(request: FastifyRequest, route: Route): Promise<string> {
    const keyId = signatureOf(request)?.keyId;
    if (keyId === undefined) return '';
    const { pivtoken } = request.query as Record<string, unknown>;
    const clues = { uuid: readPath(request).uuid, keyId, ...(typeof pivtoken === 'string' && { pivtoken }) };
    return (await route.cardOf?.(this.#services.store.reader, clues)) ?? '';
  }

  #checkForm(signed: SignedRequest, body: Buffer, route: Route): void {
    const ahead = signed.time - this.#services.clock.now();
    if (Math.abs(ahead) > MAX_SKEW_MS) {
      const gap = `${Math.round(Math.abs(ahead) / 1000)} s ${ahead > 0 ? 'ahead of' : 'behind'}`;
      const message = `the signed Date is ${gap} the server's clock, and ${MAX_SKEW_MS / 1000} s is the most allowed`;
      throw badCredentials(message, 'StaleDate');
    }
    if (
      (route.strictSignature ?? this.#services.settings.strictSignatures) &&
      !isStrict(signed, body.length > 0)
    )
      throw badCredentials(
        'the signature must cover (request-target), date, x-nonce and, with a body, digest',
      );
    if (!digestMatches(signed, body))
      throw badCredentials('the signed Digest header does not match the body');
  }

  async #prove(signed: SignedRequest, { route, guid, newCard }: Claim, authKey: string | undefined) {
    for (const kind of route.credentials) {
      let proof: Proof | undefined;
      if (kind === 'card' && authKey) proof = await this.#credentials.card(signed, guid, authKey);
      else if (kind === 'new-card' && newCard) proof = this.#credentials.newCard(signed, newCard);
      else if (kind === 'token') proof = await this.#credentials.token(signed, guid, authKey);
      else if (kind === 'operator') proof = await this.#credentials.operator(signed);
      if (proof) return proof;
    }
    return undefined;
  }
}
