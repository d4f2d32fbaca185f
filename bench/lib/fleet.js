// Many cards. Registering them would take minutes, so they are copies of a real node's rows with their own secrets.
import { createECDH, createPrivateKey, randomBytes, randomInt, randomUUID, sign } from 'node:crypto';
import { sha256 } from '../../dist/common/bytes.js';
import { recoveryTokenUuid } from '../../dist/protocol/identifiers.js';
import { bindings } from '../../dist/server/domain/ledger/sealed.js';
import { readHead } from '../../dist/server/store/audit.js';
import { Site, signed } from './site.js';

const ROWS_PER_INSERT = 500;
const KEY_TYPE = 'ecdsa-sha2-nistp256';
/** All of an SSH key but its point. */
const BLOB_START = Buffer.from(`\0\0\0\x13${KEY_TYPE}\0\0\0\x08nistp256\0\0\0\x41`);
const ecdh = createECDH('prime256v1');

/** It signs as a `Signer`. Importing a key costs more than making one, so that waits until the card is used. */
class Card {
  guid = randomBytes(16).toString('hex').toUpperCase();
  pin = randomBytes(6).toString('base64url');
  path = `/pivtokens/${this.guid}`;
  algorithm = 'ecdsa-sha256';
  #jwk;
  #key;

  constructor() {
    const scalar = randomBytes(32);
    ecdh.setPrivateKey(scalar);
    const point = ecdh.getPublicKey();
    const [x, y, d] = [point.subarray(1, 33), point.subarray(33), scalar].map((n) => n.toString('base64url'));
    const blob = Buffer.concat([BLOB_START, point]);
    this.#jwk = { kty: 'EC', crv: 'P-256', x, y, d };
    this.authKey = `${KEY_TYPE} ${blob.toString('base64')}`;
    this.keyId = `SHA256:${sha256(blob).toString('base64').slice(0, -1)}`;
  }

  sign(data) {
    return sign('sha256', data, (this.#key ??= createPrivateKey({ key: this.#jwk, format: 'jwk' })));
  }

  async pinCall() {
    return { request: await signed(this, 'GET', `${this.path}/pin`), expected: `"pin":"${this.pin}"` };
  }
}

function rowsOf(card, serial, model, vault) {
  const owner = { guid: card.guid, auth_key: card.authKey };
  const secret = randomBytes(40);
  const uuid = recoveryTokenUuid(secret);
  return {
    cards: {
      ...model.card,
      ...owner,
      cn_uuid: randomUUID(),
      serial: String(serial),
      pubkeys: JSON.stringify({ ...JSON.parse(model.card.pubkeys), '9e': card.authKey }),
      sealed_pin: vault.seal(bindings.pin(owner), card.pin),
    },
    recovery_tokens: {
      ...model.token,
      card: card.guid,
      uuid,
      sealed_secret: vault.seal(bindings.token(owner, uuid), secret),
    },
  };
}

async function replaceModel(db, masterKeys, cards) {
  const { vault } = await masterKeys.keysFor(await readHead(db));
  const only = (table) => db.selectFrom(table).selectAll().executeTakeFirstOrThrow();
  const model = { card: await only('cards'), token: await only('recovery_tokens') };
  await db.deleteFrom('cards').execute();
  for (let start = 0; start < cards.length; start += ROWS_PER_INSERT) {
    const batch = cards.slice(start, start + ROWS_PER_INSERT);
    const rows = batch.map((card, index) => rowsOf(card, start + index + 1, model, vault));
    for (const table of ['cards', 'recovery_tokens']) {
      const values = rows.map((row) => row[table]);
      await db.insertInto(table).values(values).execute();
    }
  }
}

/** A site with `length` cards, whose server is not running. */
export class Fleet {
  static async create(shop, length, database = undefined) {
    const site = new Site(shop, database);
    const server = await site.serve('https');
    await site.addConfiguration(server);
    site.enrolNode(server);
    await server.process.stop();
    const cards = Array.from({ length }, () => new Card());
    await site.withDatabase(({ writer }, masterKeys) =>
      writer.transaction().execute((db) => replaceModel(db, masterKeys, cards)),
    );
    return Object.assign(new Fleet(), { site, cards, releases: await site.auditedReleases() });
  }

  /** A freshly signed request for the PIN of each of `cards`. Each must be sent, once. */
  async pinCalls(cards) {
    const calls = [];
    for (const card of cards) calls.push(await card.pinCall());
    this.releases += calls.length;
    return calls;
  }

  randomPinCalls(length) {
    return this.pinCalls(Array.from({ length }, () => this.cards[randomInt(this.cards.length)]));
  }

  checkAudit(server) {
    return this.site.checkAudit(server, this.releases);
  }
}
