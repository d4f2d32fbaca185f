import { type KeyObject, randomBytes } from 'node:crypto';
import type { Random } from '../common/bytes.js';
import type { Curve, EcPublicKey } from '../common/crypto/ec.js';
import type { ManagementKey } from './algorithms.js';
import { getData, putData } from './data.js';
import type { PinKind } from './errors.js';
import { atLeast, type Firmware } from './firmware.js';
import * as identity from './identity.js';
import * as keys from './keys.js';
import * as management from './management-key.js';
import * as metadata from './metadata.js';
import * as pins from './pin.js';
import type { Transport } from './transport.js';

/** A card whose PIV applet is selected. Run one method at a time; whoever opened the transport closes it. */
export class PivCard {
  readonly #transport: Transport;
  #version: Promise<Firmware | undefined> | undefined;

  private constructor(transport: Transport) {
    this.#transport = transport;
  }

  /** Undefined if the card has no PIV applet. */
  static async select(transport: Transport): Promise<PivCard | undefined> {
    return (await identity.selectPiv(transport)) ? new PivCard(transport) : undefined;
  }

  /** Other makers imitate this command, so it does not show that the card is a YubiKey. */
  version(): Promise<Firmware | undefined> {
    return (this.#version ??= identity.getVersion(this.#transport));
  }

  /** Undefined if it is hidden. On a YubiKey 4 this forgets all authentication, so ask first. */
  serial(): Promise<number | undefined> {
    return identity.getSerial(this.#transport);
  }

  /** Undefined if the card has none to give. This forgets all authentication, so ask first. */
  async deviceInfo(): Promise<identity.DeviceInfo | undefined> {
    // A NEO cannot return to PIV from the management applet.
    return atLeast(await this.version(), 4, 1) ? identity.getDeviceInfo(this.#transport) : undefined;
  }

  /** Costs no try. A blocked PIN has 0, and more than 15 read as 15. */
  pinTries(): Promise<number | 'verified'> {
    return pins.queryTries(this.#transport);
  }

  verifyPin(pin: string): Promise<void> {
    return pins.verify(this.#transport, pin);
  }

  changePin(current: string, next: string): Promise<void> {
    return pins.changeReference(this.#transport, 'pin', current, next);
  }

  changePuk(current: string, next: string): Promise<void> {
    return pins.changeReference(this.#transport, 'puk', current, next);
  }

  resetRetryCounter(puk: string, newPin: string): Promise<void> {
    return pins.resetRetryCounter(this.#transport, puk, newPin);
  }

  /** Needs the management key and the PIN. It puts the PIN and the PUK back to their factory values. */
  setRetries(pinTries: number, pukTries: number): Promise<void> {
    return pins.setRetries(this.#transport, pinTries, pukTries);
  }

  /** Does nothing more to a PUK that is blocked already. */
  blockPuk(): Promise<void> {
    return pins.block(this.#transport, 'puk');
  }

  /** Destroys every key and object but the attestation pair. It needs no secret. */
  reset(): Promise<void> {
    return pins.reset(this.#transport);
  }

  /** Undefined before firmware 5.3. */
  pinMetadata(kind: PinKind): Promise<metadata.PinMetadata | undefined> {
    return metadata.getPinMetadata(this.#transport, kind);
  }

  /** Undefined before firmware 5.3. */
  managementKeyMetadata(): Promise<metadata.ManagementKeyMetadata | undefined> {
    return metadata.getManagementKeyMetadata(this.#transport);
  }

  /** Undefined for an empty slot, and before firmware 5.3. */
  keyMetadata(slot: number): Promise<metadata.KeyMetadata | undefined> {
    return metadata.getKeyMetadata(this.#transport, slot);
  }

  /** False for a wrong management key. That costs no try, but may end an earlier authentication. */
  authenticate(key: Buffer, random: Random = randomBytes): Promise<boolean> {
    return management.authenticate(this.#transport, key, random);
  }

  /** Needs the management key, and stays authenticated. AES needs firmware 5.4. */
  setManagementKey(key: ManagementKey): Promise<void> {
    return management.setManagementKey(this.#transport, key);
  }

  /** Needs the management key. It replaces the slot's key and leaves its certificate. */
  generateKey(slot: number, curve: Curve, policy: keys.KeyPolicy = {}): Promise<EcPublicKey> {
    return keys.generateKey(this.#transport, slot, curve, policy);
  }

  /** DER ECDSA or PKCS#1 v1.5 over SHA-256, or SHA-384 for P-384. `publicKey` only picks the algorithm. */
  sign(slot: number, publicKey: KeyObject, data: Uint8Array): Promise<Buffer> {
    return keys.sign(this.#transport, slot, publicKey, data);
  }

  /** The X coordinate of the shared point. */
  ecdh(slot: number, peer: EcPublicKey): Promise<Buffer> {
    return keys.ecdh(this.#transport, slot, peer);
  }

  /** A DER certificate. Undefined for an empty slot or an imported key, and before firmware 4.3. */
  attest(slot: number): Promise<Buffer | undefined> {
    return keys.attest(this.#transport, slot);
  }

  getObject(id: number): Promise<Buffer | undefined> {
    return getData(this.#transport, id);
  }

  /** Needs the management key. Empty contents delete the object. */
  putObject(id: number, contents: Buffer): Promise<void> {
    return putData(this.#transport, id, contents);
  }
}
