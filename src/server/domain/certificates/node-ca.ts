// The CA of node certificates. It has nothing in common with the one that nodes trust for the server.
import { createPrivateKey, createPublicKey, type KeyObject, sign } from 'node:crypto';
import { AsnConvert } from '@peculiar/asn1-schema';
import * as asn from '@peculiar/asn1-x509';
import type { Random } from '../../../common/bytes.js';
import {
  buildCertificate,
  endOfNewCa,
  keyIdentifier,
  x509,
} from '../../../common/crypto/certificate-builder.js';
import { EcPrivateKey } from '../../../common/crypto/ec.js';
import { formatPem } from '../../../common/crypto/pem.js';
import { BACKDATE_MS, NODE_DOMAIN, nodeName } from '../../../protocol/node-certificate.js';
import { findNodeCa, insertNodeCa } from '../../store/node-certificates.js';
import type { NodeCaRow } from '../../store/tables.js';
import type { Change } from '../ledger/change.js';
import { bindings } from '../ledger/sealed.js';
import type { Vault } from '../ledger/vault.js';

const clientsOnly = () => new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.clientAuth]);

/** A kind of name that is not listed would be free, so each is either confined or excluded. */
function nameConstraints(): x509.Extension {
  const subtrees = (...names: Partial<asn.GeneralName>[]) =>
    new asn.GeneralSubtrees(names.map((name) => new asn.GeneralSubtree({ base: new asn.GeneralName(name) })));
  const constraints = new asn.NameConstraints({
    permittedSubtrees: subtrees(
      { dNSName: NODE_DOMAIN },
      { rfc822Name: NODE_DOMAIN },
      { uniformResourceIdentifier: NODE_DOMAIN },
    ),
    excludedSubtrees: subtrees({ iPAddress: '0.0.0.0/0' }, { iPAddress: '::/0' }),
  });
  return new x509.Extension(asn.id_ce_nameConstraints, true, AsnConvert.serialize(constraints));
}

/** Makes the CA if there is none. Changes are serial across servers, so only one ever does. */
export async function ensureNodeCa(change: Change, random: Random): Promise<NodeCaRow> {
  const known = await findNodeCa(change.db);
  if (known) return known;
  const key = EcPrivateKey.generate('nistp256', random).toKeyObject();
  const identifier = await keyIdentifier(key);
  const der = await buildCertificate({
    subject: [{ CN: [`kbm node CA ${identifier.keyId.slice(0, 8)}`] }],
    publicKey: createPublicKey(key),
    notBefore: new Date(0),
    notAfter: endOfNewCa(change.now),
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
      clientsOnly(),
      nameConstraints(),
      identifier,
    ],
    sign: (data) => sign('sha256', data, key),
    random,
  });
  const certificate = formatPem('CERTIFICATE', der);
  const secret = key.export({ type: 'pkcs8', format: 'der' });
  const ca = {
    ordinal: 1,
    certificate,
    sealed_key: change.keys.vault.seal(bindings.nodeCa({ ordinal: 1, certificate }), secret),
  };
  await insertNodeCa(change.db, ca);
  change.record('node-ca.create', null, { key_id: identifier.keyId });
  return ca;
}

export interface Grant {
  cnUuid: string;
  publicKey: KeyObject;
  issued: number;
  expires: number;
}

/** Returns PEM. */
export async function certify(vault: Vault, ca: NodeCaRow, grant: Grant, random: Random): Promise<string> {
  const secret = vault.open(bindings.nodeCa(ca), ca.sealed_key);
  const key = createPrivateKey({ key: secret, type: 'pkcs8', format: 'der' });
  const der = await buildCertificate({
    subject: [{ CN: [grant.cnUuid] }],
    issuer: new x509.X509Certificate(ca.certificate).subjectName,
    publicKey: grant.publicKey,
    notBefore: new Date(grant.issued - BACKDATE_MS),
    notAfter: new Date(grant.expires),
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      clientsOnly(),
      new x509.SubjectAlternativeNameExtension([{ type: 'dns', value: nodeName(grant.cnUuid) }]),
      new x509.AuthorityKeyIdentifierExtension((await keyIdentifier(key)).keyId),
      await keyIdentifier(grant.publicKey),
    ],
    sign: (data) => sign('sha256', data, key),
    random,
  });
  return formatPem('CERTIFICATE', der);
}
